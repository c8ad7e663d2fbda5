"""Parts of unequal capacity: the numbers that users give, and the strides that the core takes."""

from collections.abc import Sequence
from math import gcd, lcm
from typing import Any

from hyperweir._schema import describe

_MAX_CAPACITY = 10**9  # keeps their sum within 64 bits
_MAX_RATIO = 1000  # of the largest to the smallest, which bounds the strides
_MAX_STRIDE = 1 << 20  # keeps weight x stride within a load
_STEPS = 3_603_600  # divides by all numbers up to 16, and by 100


def check_capacity(value: Any) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError(f"expected a number such as 2 or 0.5, got {describe(value)}")
    if not 0 <= value <= _MAX_CAPACITY:
        raise ValueError(f"must be from 0 to {_MAX_CAPACITY}, not {describe(value)}")
    return int(value) if value == int(value) else float(value)


def check_capacities(values: Any) -> tuple[float, ...]:
    try:
        if isinstance(values, str):
            values = [float(word) for word in values.replace(":", ",").split(",")]
        listed = [values] if isinstance(values, int | float) else list(values)
    except (ValueError, TypeError):
        raise ValueError(f"expected a number for each part, got {describe(values)}") from None
    if isinstance(values, dict):
        raise ValueError("expected a number for each part, got a table")
    capacities = tuple(map(check_capacity, listed))
    if not any(capacities):
        raise ValueError("at least one part must have a capacity above 0")
    if max(capacities) > _MAX_RATIO * min(filter(None, capacities)):
        raise ValueError(f"the largest may be at most {_MAX_RATIO} times the smallest above 0")
    return capacities


def strides_of(capacities: Sequence[float] | None, parts: int) -> list[int]:
    """Whole numbers in inverse proportion: exact for simple ratios, else within 0.05%."""
    if capacities is None:
        return [1] * parts
    least = min(filter(None, capacities))
    units = [round(capacity / least * _STEPS) for capacity in capacities]
    distinct = set(units) - {0}
    whole = lcm(*distinct) if len(distinct) <= 64 else 1 << 62
    whole = min(whole, _MAX_STRIDE * min(distinct))
    strides = [round(whole / unit) if unit else 0 for unit in units]
    common = gcd(*strides)
    return [stride // common for stride in strides]


def imbalance_of(loads: Sequence[int], capacities: Sequence[float] | None = None) -> float:
    """How far the fullest part is above its share: 0.1 is 10%. Drained parts are left out."""
    pairs = [pair for pair in zip(loads, capacities or [1] * len(loads), strict=True) if pair[1]]
    total = sum(load for load, _ in pairs)
    room = sum(capacity for _, capacity in pairs)
    if not total:
        return 0.0
    return round(max(load * room / capacity for load, capacity in pairs) / total - 1, 6)
