class Sink: ...

class Collector(Sink):
    records: list[tuple[bytes, int, bytes, int, bytes]]
