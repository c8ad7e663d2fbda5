"""The names of the nets and vertices in a file, so that `list` need not read its records.

They are kept as gzipped lines in the shape of records, so that they are read as records are.
"""

import zlib
from collections.abc import Iterator

from hyperweir._files import replacing
from hyperweir._protocol.times import show_time
from hyperweir._receiver.sinks.store import hours
from hyperweir_core.lines.scanning import add_names

_MAX_HELD = 8192  # names in memory; beyond that, a name may be listed more than once


def as_lines(names: dict[bytes, int], of_vertices: bool) -> bytes:
    """Each with its last time."""
    start = b'{"vertex":%b' if of_vertices else b'{"nets":[%b]'
    return b"".join(
        start % name + (b',"received":"%b"}\n' % show_time(last).encode() if last >= 0 else b"}\n")
        for name, last in names.items()
    )


def write(stem: str) -> Iterator[None]:
    """From the plain file, a piece at each step."""
    tables: list[dict[bytes, int]] = [{}, {}]
    packer = zlib.compressobj(1, wbits=31)
    with replacing(stem + hours.NAMES, durable=True, draft=".draft") as file:
        for lines in hours.read(stem + hours.PLAIN):
            for of_vertices, names in enumerate(tables):
                add_names(lines, bool(of_vertices), names)
                if len(names) > _MAX_HELD:
                    file.write(packer.compress(as_lines(names, bool(of_vertices))))
                    names.clear()
            yield
        file.write(packer.compress(as_lines(tables[0], False) + as_lines(tables[1], True)))
        file.write(packer.flush())
