from array import array
from collections.abc import Sequence

def matching(
    lines: bytes,
    nets: array[int],
    vertices: array[int],
    since: int,
    until: int,
    timeless: bool,
    texts: Sequence[bytes] = (),
) -> bytes: ...
def add_names(lines: bytes, of_vertices: bool, found: dict[bytes, int]) -> None: ...
def consecutive(lines: bytes) -> list[tuple[int, int, int]]: ...
