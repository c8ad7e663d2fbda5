UNFINISHED: int
BAD_QUOTE: int

def split_rows(
    text: bytes | memoryview,
    line: int,
    delimiter: int,
    attributes: bool,
    words: object,
    ends: object,
    rows: object,
) -> tuple[int, int, int, int]: ...
