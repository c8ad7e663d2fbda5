"""Feeds the inputs' messages to the router in turn. It can pause in the middle of a message."""

from collections import deque
from collections.abc import Iterator

from hyperweir._config.sections import LimitsSettings
from hyperweir._gateway.intake.decoder import Event, Pause, Rejected
from hyperweir._gateway.intake.rejects import Rejects
from hyperweir._gateway.intake.sources import Delivery, Input, origin_of
from hyperweir._gateway.intake.sources.mqtt import MqttInput
from hyperweir._mqtt.link import Clock
from hyperweir_core.stream.router import Router
from hyperweir_core.text.scanner import Scanner

_SLICE_S = 0.02  # then the rest of the loop gets a turn
_MAX_UNCOMMITTED = 4096  # messages; bounds the acknowledgements that wait


class Intake:
    """Reads the inputs in turn. No input is acknowledged before its records are committed."""

    def __init__(
        self,
        router: Router,
        limits: LimitsSettings,
        rejects: Rejects,
        clock: Clock,
        wall_clock: Clock,
    ) -> None:
        self.inputs: deque[Input] = deque()
        self.steps = 0  # a sign of life
        self.must_commit = False
        self._router = router
        self.rejects = rejects
        self.clock = clock
        self._wall_clock = wall_clock
        self._scanner = Scanner(router, limits.max_record, limits.max_nets)
        self._job: Iterator[Event] | None = None
        self._uncommitted = 0

    @property
    def mid_message(self) -> bool:
        return self._job is not None

    @property
    def sessions_lost(self) -> int:
        return sum(i.sessions_lost for i in self.inputs if isinstance(i, MqttInput))

    def run(self) -> bool:
        """Work for one slice, or until the router is full. True if more is waiting."""
        deadline = self.clock() + _SLICE_S
        empty = 0
        while not self.must_commit and self.clock() < deadline:
            if self._job is None:
                if empty >= len(self.inputs):
                    return False
                self.inputs.rotate()
                delivery = self.inputs[0].take()
                empty = 0 if delivery else empty + 1
                if delivery is None:
                    continue
                self._job = self._read(self.inputs[0], delivery)
            event = next(self._job, None)
            full = event is Pause.SINK_FULL
            if event is None:
                self._job = None
            self.steps += not full
            self.must_commit = full or self._uncommitted >= _MAX_UNCOMMITTED
        return True

    def _read(self, origin: Input, delivery: Delivery) -> Iterator[Event]:
        feed, messages = delivery
        router = self._router
        scanner = self._scanner
        read = feed.decoder.read
        accepted = router.accepted
        dropped = router.dropped
        without_nets = router.without_nets
        bad_times = router.bad_times
        clean = 0
        duplicates = router.duplicates
        named = None
        now_s = self._wall_clock()
        now_us = max(int(now_s * 1e6), 1) if feed.stamps else 0
        feed.decoder.set_clock(now_s)
        router.set_clocks(now_us, int(self.clock() * 1000), feed.dedupe_ms)
        for topic, data in messages:
            if named is None or (feed.names_topic and topic != named):
                router.set_origin(*origin_of(feed.source, named := topic))
            before = router.taken
            refused = 0
            for step in read(scanner, data, topic):
                if isinstance(step, Rejected):
                    refused += 1
                    feed.counts["rejected"] += 1
                    line = step.line if topic else 0
                    self.rejects.add(feed.name, step.reason, step.cause, step.excerpt, topic, line)
                elif step is Pause.IGNORED:
                    feed.counts["ignored"] += 1
                yield step
            good = router.taken - before
            if not topic:  # each line is a message
                feed.note(good, refused)
            elif good:
                clean += 1
            elif refused:
                feed.note(clean, 0)
                feed.note(0, 1)
                clean = 0
        feed.note(clean, 0)
        feed.note_repeats(router.accepted - accepted, router.dropped - dropped)
        feed.counts["messages"] += len(messages)
        feed.counts["records"] += router.accepted - accepted
        feed.counts["duplicates"] += router.duplicates - duplicates
        feed.counts["without_nets"] += router.without_nets - without_nets
        feed.counts["bad_times"] += router.bad_times - bad_times
        self._uncommitted += len(messages)
        vertex = b"" if topic else scanner.last_vertex()
        scanner.start(b"", "auto", False)  # lets go of the message
        origin.finish(refused > 0, vertex)

    def committed(self) -> None:
        self.must_commit = False
        self._uncommitted = 0
        for origin in self.inputs:
            origin.committed()
            origin.window.acknowledged(self.clock())
