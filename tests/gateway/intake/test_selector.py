"""The compiled selector against the general mapper, which asks JMESPath itself."""

import json
import os
import random
import tomllib
from importlib.resources import files

import pytest

from hyperweir._config.reading import Reading
from hyperweir._gateway.intake.decoder import Decoder, Rejected
from hyperweir._schema import build
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import DONE, Scanner

SCALE = int(os.environ.get("HYPERWEIR_FUZZ", 1))
USUAL = ['"x"', '"y/%"', '"7"', '""', '"é"', "7", "-3", "0", "1.50", "1e3", "true", "false", "null"]
USUAL += ["1777716000", '"2026-05-02 10:00:00"']
UNUSUAL = [
    '"\\u0078"',
    '"a\\"b"',
    "-0",
    "9" * 19,
    "9" * 30,
    "nan",
    '"\x7f"',
    "[1,]",
    f'"{"z" * 400}"',
]
TOPICS = ["a/b/c", "a", "a//é/", 'a/"b"/c', "/", "1/2/3/4", ""]


def value(rng, depth):
    kind = rng.random()
    if not depth or kind < 0.2:
        return rng.choice(UNUSUAL if rng.random() < 0.01 else USUAL)
    if kind < 0.55:
        return "[{}]".format(",\n ".join(value(rng, depth - 1) for _ in range(rng.randrange(4))))
    return an_object(rng, depth)


def an_object(rng, depth):
    keys = rng.sample(["a", "b", "c", ""], rng.choice([0, 2, 3, 4, 4]))
    keys += [rng.choice(["a", "\\u0062"])] * (rng.random() < 0.02)
    return "{{{}}}".format(",".join(f'"{key}" :{value(rng, depth - 1)}' for key in keys))


def path(rng, nested=False):
    if not nested and rng.random() < 0.15:
        topic = "topic" + rng.choice(
            ["[1]", "[-1]", "[1:]", "[:-1]", "[2:1]", "[9]", "[-9:2]", "[:]"]
        )
        return rng.choice([topic, "topic", f"{topic} || {path(rng)}", f"{path(rng)} || {topic}"])
    steps = [".a", ".a", ".b", ".c", "[*]", "[]", ".*", "[0]", "[-1]", "[1:]", "[:-1]", "[::2]"]
    text = rng.choice(["a", "b", "c", "*", "@"]) + "".join(rng.choices(steps, k=rng.randrange(3)))
    forms = ["{}"] * 8 + ["keys({})", "keys({})[1]", "({})[0]", "{}.keys(@)"]
    text = rng.choice(forms).format(text)
    return f"{text} || {path(rng, True)}" if rng.random() < 0.15 else text


def outcome(decoder, data, topic):
    scanner = Scanner(collector := Collector(), 4096, 20)
    refused = [event for event in decoder.read(scanner, data, topic) if isinstance(event, Rejected)]
    assert not any(b"\n" in record[-1] for record in collector.records)
    return refused, [
        (json.loads(b'{"vertex":%b%b}' % (name or b"null", rest), parse_float=str), *keys)
        for name, *keys, rest in collector.records
    ]


def test_it_equals_jmespath():
    rng, selected, with_nets = random.Random(1), 0, 0
    for _ in range(650 * SCALE):
        settings = {
            "vertex": [path(rng) for _ in range(rng.choice([0, 1, 1, 2]))] or None,
            "nets": {label: path(rng) for label in rng.sample(["n", "é", "m"], rng.randint(1, 2))},
            "each": rng.choice([None] * 5 + ["@", "a.a.* || @"]),
            "time": rng.choice([None, path(rng)]),
            "ignore_nets": ["n=x", "n=a"][: rng.randrange(3)],
        }
        quick, general = (Decoder(build(Reading, settings), 4096, False) for _ in range(2))
        quick.set_clock(1.8e9)
        general.set_clock(1.8e9)
        selector, general._mapper.selector = quick._mapper.selector, None
        for _ in range(20):
            data = bytearray(
                "\n".join(an_object(rng, 3) for _ in range(rng.randint(1, 2))).encode()
            )
            if rng.random() < 0.1:
                data[rng.randrange(len(data))] = rng.choice(b'{}[]",:\\ \0\xff')
            data, topic = bytes(data), rng.choice(TOPICS)
            assert outcome(quick, data, topic) == outcome(general, data, topic), (settings, data)
            if selector:
                Scanner(collector := Collector(), 4096, 20).select(selector, data, 0, topic)
                selected += bool(collector.records)
                with_nets += any(record[2] for record in collector.records)
    assert selected > 2000 * SCALE and with_nets > 1000 * SCALE


@pytest.mark.parametrize("name", ["chirpstack-3", "rtl_433", "tasmota", "zigbee2mqtt"])
def test_the_usual_message_of_a_preset_needs_no_python(name):
    (source,) = tomllib.loads((files("hyperweir") / f"presets/{name}.toml").read_text())["source"]
    reading = build(Reading, {k: v for k, v in source.items() if k in Reading.__dataclass_fields__})
    message = b'{"devEUI":"aa","rxInfo":[{"gatewayID":"01"}],"model":"m","id":3,"x":"a\\nb"}'
    selector = Decoder(reading, 4096, False)._mapper.selector
    found = Scanner(Collector(), 4096, 20).select(selector, message, 0, "tele/K\xfcche/SENSOR")
    assert found == (DONE, len(message), 1)
