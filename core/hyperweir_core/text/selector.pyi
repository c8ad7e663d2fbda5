from collections.abc import Sequence

class Selector:
    def __init__(
        self,
        vertex: Sequence[object],
        nets: Sequence[tuple[str, object]],
        each: object | None,
        ignored: Sequence[str],
    ) -> None: ...
