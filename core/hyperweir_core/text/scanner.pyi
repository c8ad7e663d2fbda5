from hyperweir_core.text.record import Sink
from hyperweir_core.text.selector import Selector

DONE: int
FULL: int
BAD: int

class Scanner:
    def __init__(
        self,
        sink: Sink,
        max_bytes: int,
        max_nets: int,
        published: bool = False,
        takes_notices: bool = False,
    ) -> None: ...
    def start(
        self, data: bytes | memoryview, format: str, words: bool, by_line: bool = False
    ) -> None: ...
    def run(self) -> int: ...
    def select(
        self, selector: Selector, data: bytes | memoryview, start: int, topic: str
    ) -> tuple[int, int, int]: ...
    def refusal(self, excerpt_bytes: int) -> tuple[str, str, int, bytes]: ...
    def last_vertex(self) -> bytes: ...
    def attach(self, extra: bytes, likeness: int, measured_us: int = 0) -> None: ...
    def set_channel(self, channel: int) -> None: ...
