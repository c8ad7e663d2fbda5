from hyperweir_core.algorithms.weir_table import WeirTable

WINDOW_BYTES_PER_PIN: int

class Multilevel(WeirTable): ...
