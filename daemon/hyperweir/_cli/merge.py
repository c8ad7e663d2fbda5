"""`hyperweir merge`. Exits with 1 if a source could not be read whole."""

import os
import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing, suppress

from hyperweir._cli.terminal import printable
from hyperweir._errors import OptionError
from hyperweir._receiver.sinks.store import age, catalog, writing
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.merging import Merge, known_to
from hyperweir._receiver.sinks.store.retention import Retention


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="a store, or a file of lines as `query` or `receive -o` wrote them; - for stdin",
    )
    parser.add_argument(
        "--into", required=True, metavar="STORE", help="its receiver must be stopped"
    )


def _give_to_owner(store: Store) -> None:
    """Files that root has made would lock the receiver out."""
    owner = os.stat(store.root)
    paths = [os.path.join(store.root, name) for name in (catalog.NAME, age.NAME, writing.NOTICES)]
    for day in store.days.values():
        paths += [day.folder, *day.paths(store.catalog.entries("day = ?", day.name))]
    for path in paths:
        with suppress(FileNotFoundError):
            if os.lstat(path).st_uid == 0:
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def run(arguments: Namespace) -> int:
    for source in arguments.sources:
        if source != "-":
            os.stat(source)  # a misspelt name stops it before any change
        if os.path.realpath(source) == os.path.realpath(arguments.into):
            raise OptionError("into", "is one of the sources")
    with closing(Store(arguments.into, Retention(), known=known_to(arguments.into))) as store:
        try:
            store.recover()
            merge = Merge(store)
            for source in arguments.sources:
                if os.path.isdir(source):
                    merge.add_store(source)
                else:
                    merge.add_file(source)
            store.turn_over()
            store.catalog.save()
            while store.tidy():
                pass
        finally:
            if os.geteuid() == 0:
                _give_to_owner(store)
    print(printable(f"{merge.added:,} records were added to {arguments.into}"), end="")
    print(f"; it already had {merge.skipped:,}" if merge.skipped else "")
    for fault in merge.faults:
        print(printable(f"hyperweir: {fault}; what could be read was added"), file=sys.stderr)
    return 1 if merge.faults else 0
