"""Lists what programs may rely on, a name a line. `python -m support.interface` prints it."""

import argparse
import dataclasses
import inspect
import re
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import hyperweir
from hyperweir import _cli
from hyperweir._config import receiver, sections
from support import cli, wait_for
from support.daemon import MQTT_SOURCE, serial_source
from support.lab import Lab

TABLES = {
    "node": ["Node"],
    "partition": ["Options", "Routing"],
    "mqtt": ["Broker", "OutputSettings"],
    "source": ["_Heading", "Reading", "SubscriptionSettings", "Broker", "Port"],
    **{name.lower(): [f"{name}Settings"] for name in ("Limits", "Spool", "Monitor", "Fleet")},
    "nodes.NAME": ["Remote"],
    "receiver": ["ReceiverSettings"],
    "": ["Config"],
}


def python_names(name, thing):
    yield f"python {name}"
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        for i, argument in enumerate(inspect.signature(thing).parameters.values()):
            if argument.kind != argument.VAR_KEYWORD and argument.name != "self":
                place = "" if argument.kind == argument.KEYWORD_ONLY else f" at {i}"
                yield f"python {name}({argument.name}{place})"
    for member in vars(thing) if inspect.isclass(thing) else ():
        if not member.startswith("_"):
            yield from python_names(f"{name}.{member}", getattr(thing, member))


def flags_of(command):
    """As its parser has them, so that those that the help leaves out count too."""
    parser = argparse.ArgumentParser()
    import_module(f"hyperweir._cli.{command.replace('-', '_')}").add_arguments(parser)
    return list(parser._option_string_actions)


def commands():
    for command in _cli._COMMANDS:
        yield f"command {command}"
        yield from (f"command {command} {flag}" for flag in flags_of(command))
    yield from (f"preset {line.split()[0]}" for line in cli("preset").stdout.splitlines())


def config_keys():
    for table, kinds in TABLES.items():
        for kind in kinds:
            for field in dataclasses.fields(
                getattr(sections, kind, None) or getattr(receiver, kind)
            ):
                if field.metadata:
                    yield "config " + f"{table}.{field.name}".lstrip(".")


def fields(name, value):
    yield name
    is_table = isinstance(value, dict) and not name.endswith(" runs")  # whose keys are random
    for key, inner in value.items() if is_table else ():
        yield from fields(f"{name} {key}", inner)


def topics(lab):
    broker, pty = lab.broker(), lab.pty().plug()
    client, source = lab.client(broker, topics=["hyperweir/#"]), [MQTT_SOURCE, serial_source(pty)]
    lab.daemon(broker, source=source, fleet={"learn": True}, nodes={"far": "0-7"}).start()
    client.publish('1 2\n1 2\n{"vertex":2,"nets":[],"weight":2}\nbad')
    client.stats(lambda stats: stats["records"]["published"] == 3)
    wait_for(lambda: client.node("rejected") and len(client.arrivals) == 3)
    for topic, messages in list(client.messages.items()):
        if "/in/" not in topic:
            yield from fields(f"topic {topic}", messages[-1])
    for key in re.findall(r'"(\w+)":', b"".join(client.raw).decode()):
        yield f"topic hyperweir/part/P {key}"


def receivers_topics(lab):
    broker = lab.broker(name="receivers")
    client = lab.client(broker, topics=["hyperweir/remote/#"])
    lab.daemon(broker, "gw2", nodes={"r": "0-7"}).start()
    store = lab.store(broker, "r", "--answer").start()
    client.publish("1 2")
    store.expect(1)
    store.terminate()
    wait_for(lambda: client.messages["hyperweir/remote/r/state"][-1] == "offline")
    for leaf in ("", "/state", "/position", "/holds"):
        topic = f"hyperweir/remote/r{leaf}"
        for name in fields(f"topic {topic}", client.messages[topic][-1]):
            yield re.sub(r" next \d+$", " next", name)


def names():
    found = {*commands(), *config_keys()}
    for name in hyperweir.__all__:
        found.update(python_names(name, getattr(hyperweir, name)))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        lab = Lab(Path(folder), stack)
        return found | set(topics(lab)) | set(receivers_topics(lab))


if __name__ == "__main__":
    print("\n".join(sorted(names())))
