"""`hyperweir partition`."""

import errno
import gzip
import json
import os
import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import BinaryIO

import numpy as np

from hyperweir._cli.flags import add_settings, given
from hyperweir._cli.terminal import ProgressBar, facts
from hyperweir._errors import OptionError
from hyperweir._files import replacing
from hyperweir._library.options import Options
from hyperweir._offline import formats
from hyperweir._offline.job import Job, can_reopen
from hyperweir._offline.partfile import format_parts
from hyperweir._offline.progress import shown_by
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.scratch import Scratch
from hyperweir._offline.weighing import weighed
from hyperweir._schema import MIB, build, show_size

_GZIP_LEVEL = 6  # gzip's own default


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the hypergraph; .gz, .xz, or - for stdin")
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="the partition file, or .gz (default: stdout)"
    )
    parser.add_argument("--json", action="store_true", help="print only the summary, as JSON")
    parser.add_argument("--shuffle", type=int, metavar="SEED", help="stream in a random order")
    parser.add_argument("--estimate", action="store_true", help="estimate the cut on the way")
    parser.add_argument(
        "--fixed", metavar="F", help="a part or -1 for each vertex, or NAME<TAB>PART"
    )
    parser.add_argument("--initial", metavar="F", help="restream from this partition file")
    parser.add_argument(
        "--max-moves",
        type=float,
        metavar="SHARE",
        help="with --initial: the share of the vertices that may move, beside those that must",
    )
    parser.add_argument(
        "--weights", metavar="F", help="a weight for each vertex, as --fixed has parts; or `pins`"
    )
    add_settings(parser, Options, "partitioner")
    add_settings(parser, FileOptions, "reading")


def _pieces(held: Scratch) -> Iterator[bytes]:
    for offset in range(0, held.size, MIB):
        yield held.read(offset, min(MIB, held.size - offset), np.uint8).tobytes()


@contextmanager
def _ending_tidily() -> Iterator[None]:
    """Lets `kill` and a closed terminal end the block as an error would."""
    numbers = signal.SIGTERM, signal.SIGHUP
    ours = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _packing(file: BinaryIO, path: str) -> AbstractContextManager[BinaryIO | gzip.GzipFile]:
    if path.lower().endswith(".gz"):
        return gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
    return nullcontext(file)


def _write(job: Job, path: str) -> None:
    """If the disk fills up, the rest is only counted, so that the error can say what is needed."""
    lines = (format_parts(parts, names) for parts, names in job.results())
    size = 0
    try:
        with _ending_tidily(), replacing(path) as raw, _packing(raw, path) as file:
            for piece in lines:
                size += len(piece)
                file.write(piece)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or error.filename not in (None, path):
            raise
        needed = show_size(size + sum(map(len, lines)))
        raise OSError(error.errno, f"the disk is full, and the parts need {needed}", path) from None


def run(arguments: Namespace) -> None:
    reading = build(FileOptions, given(arguments, FileOptions))
    started = time.perf_counter()
    to_file = arguments.output not in (None, "-")
    both_exist = to_file and can_reopen(arguments.file) and os.path.isfile(arguments.output)
    if both_exist and os.path.samefile(arguments.file, arguments.output):
        raise OptionError("output", "is the input file, which would be lost")
    to_stdout = not to_file and not arguments.json
    # Nothing goes to stdout before the whole input has proved good.
    held = Scratch()
    with ProgressBar("reading") as progress, shown_by(progress.of_pass):
        job = Job(
            lambda again: weighed(formats.read(arguments.file, reading, again), arguments.weights),
            given(arguments, Options),
            shuffle=arguments.shuffle,
            reopen=can_reopen(arguments.file),
            estimate=arguments.estimate,
            fixed=arguments.fixed,
            initial=arguments.initial,
            max_moves=arguments.max_moves,
        )
        if to_file:
            _write(job, arguments.output)
        else:
            for parts, names in job.results():
                if to_stdout:
                    held.append(np.frombuffer(format_parts(parts, names), np.uint8))
    sys.stdout.buffer.writelines(_pieces(held))
    sys.stdout.flush()
    summary = {**job.summary, "seconds": round(time.perf_counter() - started, 3)}
    text = json.dumps(summary) if arguments.json else facts(summary)
    print(text, file=sys.stderr if to_stdout else sys.stdout)
