"""The partitioner's options, and the engine that they describe."""

import dataclasses
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from hyperweir._errors import OptionError
from hyperweir._library.capacities import check_capacities, strides_of
from hyperweir._library.cores import usable_cores
from hyperweir._schema import KIB, MIB, build, choice, describe, integer, setting, show_size, size
from hyperweir_core.base.arena import TooSmall
from hyperweir_core.engine.loop import Engine

# Each is imported when used: a module that is not loaded takes no RAM.
_ENGINES = {
    "weir": ("weir.weir", "Weir"),
    "minmax-l": ("paper.minmax_l", "Lists"),
    "minmax-bf": ("paper.minmax_bf", "Bloom"),
    "minmax-mh": ("paper.minmax_mh", "MinHash"),
    "minmax-n2p": ("paper.minmax_n2p", "NetToPart"),
    "minmax": ("paper.minmax", "PartToNet"),
    "random": ("paper.random", "Random"),
}
_REFINER = "paper.minmax_n2p_ref", "Refiner"
ALGORITHMS = tuple(_ENGINES)
EXACT_ALGORITHMS = ("minmax", "minmax-n2p")
REFINEMENTS = ("ref", "ref-rlx", "ref-rlx-sv")  # the paper's, of minmax-n2p
MULTILEVEL = "multilevel"  # of weir
RESTREAM = "restream"  # of any algorithm; `partition` leads its passes
_REFINE = (MULTILEVEL, *REFINEMENTS)
REPEAT_RULES = ("sticky", "follow", "gather", "drop", "new")
MAX_PARTS = 1 << 16  # a part is stored in 16 bits
MAX_AMOUNT = (1 << 31) - 1  # of a weight or a cost
DEFAULT_MEMORY = 16 * MIB
IMBALANCE_TOLERANCE = 0.01  # a result this far over `imbalance` still counts as even
_MAX_LOAD = 1 << 62  # leaves room to add to it in 64 bits
_MAX_BUFFER = 1 << 28  # pins; they are counted in 32 bits
_DENOMINATOR = 10**6  # fractions are exact to six decimals

# An option, the option it depends on, and the values of that one with which it means something.
_BELONGS: dict[str, tuple[str, tuple[str, ...]]] = {
    "slack": ("balance", ("spread",)),
    "total": ("balance", ("final",)),
    "bits": ("algorithm", ("minmax-bf",)),
    "buffer": ("refine", _REFINE),
    "churn": ("repeat", ("follow",)),
    "stickiness": ("repeat", ("gather",)),
    "span": ("repeat", ("gather",)),
    "small": ("refine", ("ref-rlx-sv",)),
}
_OF_THE_ALGORITHM = (
    "algorithm",
    "seed",
    "ell",
    "hashes",
    "bits",
    "combine",
    "balance",
    "slack",
    "burst",
    "total",
    "max_lead",
)


def _fraction(value: Any) -> tuple[int, int]:
    """An exact fraction; 0.1 is one tenth."""
    if isinstance(value, list | tuple) and len(value) == 2:  # as a snapshot holds it
        return integer(0, 1000 * _DENOMINATOR)(value[0]), integer(1, _DENOMINATOR)(value[1])
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError(f"expected a number such as 0.1, got {describe(value)}")
    if not 0 <= value <= 1000:
        raise ValueError(f"must be from 0 to 1000, not {describe(value)}")
    if getattr(value, "denominator", _DENOMINATOR + 1) <= _DENOMINATOR:
        return int(value.numerator), int(value.denominator)
    return round(float(value) * _DENOMINATOR), _DENOMINATOR


def _share(value: Any) -> tuple[int, int]:
    over, under = _fraction(value)
    if over > under:
        raise ValueError(f"is a share of the records, from 0 to 1, not {describe(value)}")
    return over, under


def _buffer(value: object) -> int:
    if isinstance(value, float):
        raise ValueError("is a number of pins here; a share such as 0.15 needs a file")
    return int(integer(1, _MAX_BUFFER)(value))


@dataclass(frozen=True)
class Options:
    """The options of a partitioner, after they were checked."""

    parts: int = setting(integer(1, MAX_PARTS), help="K, the number of parts")
    algorithm: str = setting(choice(*ALGORITHMS), "weir", ", ".join(ALGORITHMS))
    memory: int = setting(size(1), DEFAULT_MEMORY, "all that the core may take, such as 16MiB")
    balance: str = setting(
        choice("spread", "running", "final"), "running", "spread, running, final"
    )
    imbalance: tuple[int, int] = setting(
        _fraction, (_DENOMINATOR // 10, _DENOMINATOR), "how far a part may be over the mean (0.1)"
    )
    seed: int = setting(integer(0, (1 << 64) - 1), 0, "seeds the hashes")
    slack: int | None = setting(integer(1, _MAX_LOAD), None, "spread: a fixed lead")
    burst: int | None = setting(
        integer(1, _MAX_LOAD), None, "running: the lead always allowed (32)"
    )
    total: int | None = setting(integer(0, _MAX_LOAD), None, "final: the stream's total weight")
    max_lead: int | None = setting(integer(1, _MAX_LOAD), None, "caps the lead over the lightest")
    ell: int = setting(integer(1, 255), 5, "minmax-l: parts remembered for a net")
    hashes: int | None = setting(integer(1, 64), None, "minmax-bf (4) and minmax-mh (1)")
    bits: int | None = setting(integer(1, 1 << 43), None, "minmax-bf: the size of the filter")
    combine: str = setting(choice("mix", "product"), "mix", "minmax-mh: mix, product")
    refine: str | None = setting(choice(*_REFINE), None, ", ".join((*_REFINE, RESTREAM)))
    buffer: int | None = setting(_buffer, None, "refine: pins, or a file's share such as 0.15")
    passes: int = setting(integer(1, 1000), 4, "refine: how often to go over the vertices")
    threads: int | None = setting(
        integer(1, 1024), None, "multilevel: the cores to use (all that it may)"
    )
    small: int | None = setting(
        integer(1, 1 << 24), None, "ref-rlx-sv: the widest vertex to buffer"
    )
    repeat: str | None = setting(
        choice(*REPEAT_RULES), None, "for a vertex seen again: " + ", ".join(REPEAT_RULES)
    )
    churn: tuple[int, int] | None = setting(
        _share, None, "follow: the share of records that may move their device (0.005)"
    )
    horizon: int | None = setting(
        integer(0, 1 << 40), None, "judge load over about this many recent records; 0 for no limit"
    )
    capacities: tuple[float, ...] | None = setting(
        check_capacities, None, "a number for each part, such as 4,2,1,1"
    )

    stickiness: tuple[int, int] | None = setting(
        _fraction, None, "gather: what a record's device counts for, in nets (1)"
    )
    span: int | None = setting(
        integer(1000, 1 << 32), None, "gather: how many records back a question may reach"
    )

    def as_table(self) -> dict[str, Any]:
        """As JSON holds it, and as `make_options` takes it."""
        return {**dataclasses.asdict(self), "imbalance": list(self.imbalance)}


def make_options(values: dict[str, Any]) -> Options:
    if values.get("refine") == RESTREAM:
        raise OptionError("refine", f"{RESTREAM} reads its input again, so only `partition` has it")
    refined = "weir" if values.get("refine") == MULTILEVEL else "minmax-n2p"
    if values.get("refine") and not values.get("algorithm"):
        values = {**values, "algorithm": refined}
    options = build(Options, values)
    if options.refine and options.algorithm != refined:
        raise OptionError("refine", f"goes only with algorithm = {refined}")
    for key, (other, allowed) in _BELONGS.items():
        if getattr(options, key) is not None and getattr(options, other) not in allowed:
            raise OptionError(key, f"goes only with {other} = {' or '.join(allowed)}")
    if options.balance == "final" and options.total is None:
        raise OptionError("total", 'is required with balance = "final"')
    if options.repeat == "follow" and options.refine:
        raise OptionError("refine", 'does not go with repeat = "follow", which moves by itself')
    if options.repeat == "gather" and options.refine:
        raise OptionError(
            "refine", 'does not go with repeat = "gather", which never moves a record'
        )
    if options.horizon == 0 and options.repeat in ("follow", "gather"):
        raise OptionError("horizon", f"cannot be 0, as {options.repeat} judges recent load")
    if options.capacities and len(options.capacities) != options.parts:
        raise OptionError(
            "capacities", f"has {len(options.capacities)} numbers for {options.parts} parts"
        )
    return options


def chooser_of(options: Options) -> str:
    """What really chooses the parts. Under `follow`, `algorithm` places nameless records alone."""
    return options.repeat if options.repeat in ("follow", "gather") else options.algorithm


def ignored_options(options: Options) -> list[tuple[str, str]]:
    """Those that were given and change nothing, each with what it is for."""
    uses = [
        ("ell", "minmax-l", options.algorithm == "minmax-l"),
        ("hashes", "minmax-bf and minmax-mh", options.algorithm in ("minmax-bf", "minmax-mh")),
        ("combine", "minmax-mh", options.algorithm == "minmax-mh"),
        ("passes", "refine", options.refine),
        ("threads", "refine = multilevel", options.refine == MULTILEVEL),
        ("burst", "running, or a horizon", options.balance == "running" or options.horizon),
    ]
    ignored = {key: needed for key, needed, is_used in uses if not is_used}
    if options.repeat == "gather":
        ignored |= dict.fromkeys(_OF_THE_ALGORITHM, "another repeat than gather")
    elif options.repeat == "follow":
        needed = "records that name no vertex, under repeat = follow"
        ignored |= dict.fromkeys(_OF_THE_ALGORITHM, needed)
    return [
        (key, needed)
        for key, needed in ignored.items()
        if getattr(options, key) != getattr(Options, key)
    ]


def _construct(options: Options, memory: int) -> Engine:
    if options.refine == MULTILEVEL:
        from hyperweir_core.multilevel.window import Multilevel

        threads = options.threads or usable_cores()
        return Multilevel(dataclasses.replace(options, memory=memory, threads=threads))
    module, name = _REFINER if options.refine else _ENGINES[options.algorithm]
    kind: type[Engine] = getattr(import_module(f"hyperweir_core.{module}"), name)
    return kind(
        dataclasses.replace(
            options,
            memory=memory,
            hashes=options.hashes or (4 if options.algorithm == "minmax-bf" else 1),
            buffer=options.buffer or min(max(memory // 256, 1), _MAX_BUFFER),
        )
    )


def buffer_bytes(refine: str | None, pins: int) -> int:
    """At worst each pin is a vertex of its own."""
    if refine != MULTILEVEL:
        return 36 * pins
    from hyperweir_core.multilevel.window import WINDOW_BYTES_PER_PIN

    return WINDOW_BYTES_PER_PIN * pins


def min_memory(options: Options) -> int:
    """The smallest `memory` that the other options work with."""
    # A refusal names only the block that did not fit, so ask until all do. A buffer or a
    # filter of a given size is left out and added on, so that nothing large is ever taken.
    given = buffer_bytes(options.refine, options.buffer or 0) + (options.bits or 0) // 8
    bare = dataclasses.replace(options, bits=None, buffer=options.buffer and 1)
    memory = 0
    while True:
        try:
            _construct(bare, memory)
        except TooSmall as error:
            memory = -(-error.needed_bytes // KIB) * KIB
        else:
            return memory + given


def make_engine(options: Options) -> Engine:
    try:
        engine = _construct(options, options.memory)
    except TooSmall:
        cause = f"is too small; these options need at least {show_size(min_memory(options))}"
    except MemoryError:
        cause = "is more than this machine can give"
    else:
        if len(set(options.capacities or ())) > 1:
            engine.rules.set_strides(strides_of(options.capacities, options.parts))
        return engine
    raise OptionError("memory", f"{show_size(options.memory)} {cause}")
