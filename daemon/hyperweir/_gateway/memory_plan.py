"""Divides `ram_budget` among the interpreter, the buffers and the core."""

import dataclasses
from dataclasses import dataclass

from hyperweir._config import Config
from hyperweir._errors import OptionError
from hyperweir._library.cores import usable_cores
from hyperweir._library.options import MULTILEVEL, Options, chooser_of, min_memory
from hyperweir._library.placing import TRAFFIC_RULES, tables_for
from hyperweir._mqtt.network import READ_BYTES
from hyperweir._schema import KIB, MIB, show_size
from hyperweir_core.devices.placer import PART_BYTES

# Python with all that the daemon imports, and room for its heap to fragment. Measured on
# x86-64; where a process starts out larger, `make_plan` is told so.
INTERPRETER_BYTES = 23 * MIB
TLS_BYTES = 5 * MIB  # OpenSSL, once it is loaded
WINDOW_BYTES = 128 * KIB  # published and not yet acknowledged
SQLITE_CACHE_BYTES = 128 * KIB  # batches are written and read once, so more would not help
SERIAL_QUEUE_BYTES = 64 * KIB  # over five seconds at 115,200 baud
MAX_MAPPED_VALUES = 4096  # in one JSON value, as Python objects must fit the budget
DEVICE_MODES = ("sticky", "follow")  # of `repeat`
# A window that is left to its default is solved before a serial queue fills, on a slow board too.
_MAX_WINDOW_PINS = 1 << 20
_WINDOW_FILLS_BYTES = 192 * MIB  # of `memory`: from about here a default window would have more
_CONFIRMING_PART_BYTES = 64  # the offsets, their goals, and a saved copy or a report
_STORE_PART_BYTES = 80  # two ranges each of what was acked and of what is gone, and their text
_COMPARING_PART_BYTES = 128  # the sets that a position is compared with; measured
_STEP = 256 * KIB  # a measured size is rounded up to it, so that most starts make the same plan
_SPARE_GROWTH_BYTES = MIB
_MAPPED_VALUE_BYTES = 128  # as a Python object
_MIN_TABLE_BYTES = 64 * KIB  # a smaller sample says little
_MAX_TABLE_BYTES = 16 << 30  # the core numbers its slots in 32 bits


@dataclass(frozen=True)
class Plan:
    """How `ram_budget` is divided. All sizes are in bytes."""

    budget: int
    interpreter: int
    buffers: int
    pending: int  # records that wait for refinement; counted in `buffers`
    repeats: int
    follower: int
    sample: int
    options: Options  # with the core's `memory`
    max_message: int
    versions: int = 0  # of the devices' places, as large as `repeats` where gateways share them

    @property
    def table_bytes(self) -> int:
        return self.options.memory + self.repeats + self.versions + self.follower + self.sample

    @property
    def recent_sample(self) -> int:
        return _recent(self.sample)

    def rows(self) -> list[tuple[str, int]]:
        return [
            ("interpreter and libraries", self.interpreter),
            ("buffers", self.buffers),
            (f"core ({self.options.refine or chooser_of(self.options)})", self.options.memory),
            ("table of recent vertices", self.repeats + self.versions),
            *([("traffic of devices", self.follower)] if self.follower else []),
            ("samples for the cut", self.sample + self.recent_sample),
        ]


def _recent(sample_bytes: int) -> int:
    """The samples for the recent cut, and for that of a hash."""
    return min(sample_bytes // 4, 192 * KIB)


def resident_bytes() -> tuple[int, int]:
    """This process's RSS, now and at its peak."""
    with open("/proc/self/status", "rb") as file:
        fields = dict(line.split()[:2] for line in file if line.startswith(b"Vm"))
    return int(fields[b"VmRSS:"]) * KIB, int(fields[b"VmHWM:"]) * KIB


def interpreter_bytes(config: Config) -> int:
    brokers = {config.mqtt.broker, *config.inputs()}
    secure = [broker for broker in brokers if broker.address.tls]
    system_stores = sum(not broker.ca_file for broker in secure)
    return INTERPRETER_BYTES + (TLS_BYTES if secure else 0) + system_stores * MIB


def _max_message(config: Config, budget: int) -> int:
    return config.limits.max_message or (MIB if budget >= 48 * MIB else 256 * KIB)


def max_batch_bytes(budget: int) -> int:
    """A batch is committed once it is this large. Larger ones take fewer syncs and messages."""
    return (320 if budget >= 64 * MIB else 128) * KIB


def report_bytes(parts: int) -> int:
    """The largest message from a receiver. Those of release 0.1.0 list every part."""
    return 64 * KIB + 20 * parts


def copies_bytes(config: Config, budget: int) -> int:
    """The table behind `dedupe`, which takes 32 bytes a device."""
    return min(budget // 128, 4 * MIB) * any(source.reading.dedupe for source in config.source)


def stores_bytes(config: Config) -> int:
    """What is remembered of the receivers' stores, as known_store.py bounds it."""
    confirming = config.confirming().values()
    parts = config.partition.options.parts
    shares = sum(max(len(own), parts // len(confirming)) for own in confirming)
    return _STORE_PART_BYTES * shares + _COMPARING_PART_BYTES * parts * bool(confirming)


def in_flight_bytes(config: Config, budget: int) -> int:
    """The most that can be in flight at once, with room for a few sources added by a reload."""
    limits = config.limits
    parts = config.partition.options.parts
    record = limits.max_record + 10 * limits.max_nets
    batch = max_batch_bytes(budget) + record
    inputs = max(len(config.inputs()), 2)
    ports = max(sum(source.gives_lines for source in config.source), 2)
    return (
        inputs * (_max_message(config, budget) + 3 * READ_BYTES)
        + ports * (SERIAL_QUEUE_BYTES + 2 * limits.max_record)
        + config.fleet.learn * (256 * KIB + 4 * record)
        + 3 * limits.max_record + MAX_MAPPED_VALUES * _MAPPED_VALUE_BYTES  # mapping
        + record + 46 * limits.max_nets  # scanning, and the core's room for a wide vertex
        + 3 * batch + SQLITE_CACHE_BYTES  # a batch being written, committed and read back
        + 3 * WINDOW_BYTES  # the messages, their packets, and those about to be added
        + _CONFIRMING_PART_BYTES * parts + stores_bytes(config) + copies_bytes(config, budget)
        + (80 + PART_BYTES) * parts  # `seq`s, shares, traffic, and loads as Python integers
    )  # fmt: skip


def _divide(config: Config, budget: int, interpreter: int) -> Plan:
    options = config.partition.options
    buffers = in_flight_bytes(config, budget)
    free = min(budget - interpreter - buffers, _MAX_TABLE_BYTES)
    pending = max(free // 12, _MIN_TABLE_BYTES) if options.refine else 0
    sample = max(min(free // 8, 4 * MIB), _MIN_TABLE_BYTES)
    repeats, follower = tables_for(options, free - sample * (options.repeat in TRAFFIC_RULES))
    versions = repeats * (
        config.fleet.learn and options.repeat in DEVICE_MODES and not options.refine
    )
    # Flushing writes what is pending again, and a notice for each move.
    flushing = 3 * pending + pending // 16 * (options.refine == MULTILEVEL)
    buffers += flushing
    memory = (
        (free - flushing - repeats - versions - follower - sample - _recent(sample)) // KIB * KIB
    )
    options = dataclasses.replace(options, memory=memory)
    if options.refine == MULTILEVEL and not options.threads:  # a core is left for all else
        options = dataclasses.replace(options, threads=max(usable_cores() - 1, 1))
    if options.refine == MULTILEVEL and not options.buffer and memory > _WINDOW_FILLS_BYTES:
        options = dataclasses.replace(options, buffer=_MAX_WINDOW_PINS)
    return Plan(
        budget,
        interpreter,
        buffers,
        pending,
        repeats,
        follower,
        sample,
        options,
        _max_message(config, budget),
        versions,
    )


def budget_for(config: Config, core_bytes: int, interpreter: int = 0) -> int:
    """The least `ram_budget`, in whole MiB, that leaves the core `core_bytes`."""
    interpreter = max(interpreter_bytes(config), interpreter)
    budget = interpreter // MIB * MIB
    while _divide(config, budget, interpreter).options.memory < core_bytes:
        budget += max(MIB, budget // 256 // MIB * MIB)
        if budget > 2 * _MAX_TABLE_BYTES:
            raise OptionError("partition", "these options need more memory than the core can use")
    return budget


def make_plan(config: Config, measured_interpreter: int = 0) -> Plan:
    interpreter = max(interpreter_bytes(config), -(-measured_interpreter // _STEP) * _STEP)
    least = max(min_memory(config.partition.options), 192 * KIB)
    # A measurement includes room to grow. Some of that is given up rather than refuse to start.
    lowest = max(interpreter_bytes(config), interpreter - _SPARE_GROWTH_BYTES)
    for assumed in range(interpreter, lowest - 1, -_STEP):
        plan = _divide(config, config.node.ram_budget, assumed)
        if plan.options.memory >= least:
            return plan
    raise OptionError(
        "node.ram_budget",
        f"{show_size(config.node.ram_budget)} is too small; this configuration needs at least "
        f"{budget_for(config, least, interpreter) // MIB}MiB",
    )
