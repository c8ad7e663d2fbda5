"""Keeps the intake's inputs in step with the config, across reloads."""

import zlib
from collections.abc import Callable

from hyperweir._config import Config, SerialSource
from hyperweir._daemon.intake.reader import Intake
from hyperweir._daemon.intake.sources import Input
from hyperweir._daemon.intake.sources.mqtt import MqttInput
from hyperweir._daemon.intake.sources.serial import SerialInput
from hyperweir._daemon.plan import Plan
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Link
from hyperweir._mqtt.session import Login
from hyperweir._mqtt.topics import node_topic

_RETIRE_S = 0.5  # for a removed source to hand over its last lines, or to unsubscribe


class Roster:
    def __init__(
        self,
        config: Config,
        plan: Plan,
        intake: Intake,
        store: Store,
        make_link: Callable[[Broker, Login], Link],
        wake: Callable[[], None],
    ) -> None:
        self._plan, self._intake, self._store = plan, intake, store
        self._make_link, self._wake = make_link, wake
        self._inputs: dict[Broker | SerialSource, Input] = {}
        self._retiring: list[Input] = []
        self._retire_at = 0.0
        self._next_config: Config | None = None
        self._apply(config)

    @property
    def changing(self) -> bool:
        return self._next_config is not None

    def reconfigure(self, config: Config) -> None:
        """Change the sources. Those that stay as they are go on undisturbed."""
        self._next_config = config
        wanted = {*config.inputs(), *config.source}
        identities = {broker.identity for broker in config.inputs()}
        for key in [key for key in self._inputs if key not in wanted]:
            retired = self._inputs.pop(key)
            # A login whose settings changed goes on in the same session, with its subscriptions.
            goes_on = isinstance(key, Broker) and key.identity in identities
            if isinstance(retired, MqttInput) and not goes_on:
                retired.configure([])
            else:
                retired.stop()
            self._retiring.append(retired)
            self._retire_at = self._intake.clock() + _RETIRE_S
        if not self._retiring:
            self._apply(config)

    def turn(self) -> None:
        """Call when all that was read is committed."""
        intake = self._intake
        if self._next_config and not intake.mid_message and intake.clock() >= self._retire_at:
            self._apply(self._next_config)

    def _apply(self, config: Config) -> None:
        for retired in self._retiring:
            retired.close()
            self._intake.inputs.remove(retired)
        self._retiring, self._next_config = [], None
        max_record, rejects = config.limits.max_record, self._intake.rejects
        clock = self._intake.clock
        canary = node_topic(config.mqtt.output.prefix, config.node.name, "canary")
        for broker, sources in config.inputs().items():
            if broker not in self._inputs:
                client_id = f"{config.session_id or config.client_id}-in"
                if broker.identity != config.mqtt.broker.identity:
                    # The same after a restart, and another for each login at one broker.
                    client_id += f"-{zlib.crc32(repr(broker.identity).encode()):08x}"
                login = Login(client_id, self._plan.max_message, persistent=True)
                link = self._make_link(broker, login)
                self._add(broker, MqttInput(link, self._store, rejects, max_record, clock, canary))
            connection = self._inputs[broker]
            assert isinstance(connection, MqttInput)
            connection.configure(sources)
        for source in config.source:
            if isinstance(source, SerialSource) and source not in self._inputs:
                self._add(source, SerialInput(source, rejects, max_record, clock, self._wake))

    def _add(self, key: Broker | SerialSource, origin: Input) -> None:
        self._inputs[key] = origin
        self._intake.inputs.append(origin)
