from array import array

from hyperweir_core.engine import Engine
from hyperweir_core.record import Sink
from hyperweir_core.repeats import Repeats

class Router(Sink):
    accepted: int
    @property
    def repeated(self) -> int: ...
    @property
    def dropped(self) -> int: ...
    @property
    def row_records(self) -> int: ...
    @property
    def must_settle(self) -> bool: ...
    @property
    def has_held(self) -> bool: ...
    @property
    def has_row(self) -> bool: ...
    @property
    def has_pending(self) -> bool: ...
    def __init__(
        self,
        engine: Engine,
        repeats: Repeats | None,
        seqs: array[int],
        *,
        drop: bool,
        hold: bool,
        row_bytes: int,
        pending_bytes: int,
        most_bytes: int,
        most_nets: int,
    ) -> None: ...
    def take_row(self) -> tuple[bytes, int]: ...
    def settle(self) -> list[tuple[bytes, int]]: ...
    def replay(self, body: bytes, *, learn: bool, count: bool) -> None: ...

class Listener(Sink):
    part: int
    @property
    def heard(self) -> int: ...
    def __init__(self, engine: Engine) -> None: ...
