from hyperweir_core.weir.table import WeirTable

WINDOW_BYTES_PER_PIN: int

class Multilevel(WeirTable): ...
