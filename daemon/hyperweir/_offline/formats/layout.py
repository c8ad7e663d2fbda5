"""How a file is to be read, once everything is decided."""

from dataclasses import dataclass

from hyperweir._offline.reading import FileOptions


@dataclass
class Layout:
    """How a file's lines and columns are to be read."""

    format: str
    options: FileOptions
    delimiter: str = ""  # empty for blanks
    # Of an edge list:
    first_line: int = 1  # of its first row, which may be the header
    width: int = 2
    header: bool = False
    columns: tuple[int, int] = (0, 1)  # of the vertex and of the net
    cost_column: int | None = None
    cost_key: str = ""  # where that column has a dict
    may_be_graph: bool = False  # whether both columns may name the nodes of one graph
