def scan_rows(
    text: bytes | memoryview,
    line: int,
    values: object,
    ends: object,
    lines: object,
    columns: int = 0,
) -> tuple[int, int, int, bool]: ...
def deal(rows: object, first: int, free: object, order: object) -> None: ...
