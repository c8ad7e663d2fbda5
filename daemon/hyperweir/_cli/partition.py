"""`hyperweir partition`."""

import json
import os
import shutil
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from typing import IO

from hyperweir._cli.flags import add_settings, given
from hyperweir._cli.terminal import ProgressBar, facts
from hyperweir._errors import OptionError
from hyperweir._files import replacing
from hyperweir._library.options import Options
from hyperweir._offline import formats
from hyperweir._offline.job import Job, can_reopen
from hyperweir._offline.partfile import format_parts
from hyperweir._offline.reading import FileOptions
from hyperweir._schema import build


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the hypergraph; .gz, .xz, or - for stdin")
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="the partition file (default: stdout)"
    )
    parser.add_argument("--json", action="store_true", help="print only the summary, as JSON")
    parser.add_argument("--shuffle", type=int, metavar="SEED", help="stream in a random order")
    parser.add_argument("--estimate", action="store_true", help="estimate the cut on the way")
    add_settings(parser, Options, "partitioner")
    add_settings(parser, FileOptions, "reading")


def _write(job: Job, file: IO[bytes] | None) -> None:
    for parts, names in job.results():
        if file:
            file.write(format_parts(parts, names))


def run(arguments: Namespace) -> None:
    reading = build(FileOptions, given(arguments, FileOptions))
    started = time.perf_counter()
    to_file = arguments.output not in (None, "-")
    both_exist = to_file and can_reopen(arguments.file) and os.path.isfile(arguments.output)
    if both_exist and os.path.samefile(arguments.file, arguments.output):
        raise OptionError("output", "is the input file, which would be lost")
    to_stdout = not to_file and not arguments.json
    # Nothing goes to stdout before the whole input has proved good.
    with tempfile.SpooledTemporaryFile(1 << 20) as held:
        with ProgressBar("partitioning") as progress:
            job = Job(
                lambda again: formats.read(arguments.file, reading, progress, quiet=again),
                given(arguments, Options),
                shuffle=arguments.shuffle,
                reopen=can_reopen(arguments.file),
                estimate=arguments.estimate,
            )
            if to_file:
                with replacing(arguments.output) as file:
                    _write(job, file)
            else:
                _write(job, held if to_stdout else None)
        held.seek(0)
        shutil.copyfileobj(held, sys.stdout.buffer)
    sys.stdout.flush()
    summary = {**job.summary(), "seconds": round(time.perf_counter() - started, 3)}
    text = json.dumps(summary) if arguments.json else facts(summary)
    print(text, file=sys.stderr if to_stdout else sys.stdout)
