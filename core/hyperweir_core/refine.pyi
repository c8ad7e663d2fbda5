from hyperweir_core.n2p import NetToPart

BYTES_PER_PIN: int

class Refiner(NetToPart):
    def refine(self) -> list[tuple[int, int, int]]: ...
    def first_unsettled(self) -> int: ...
