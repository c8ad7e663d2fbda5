"""Two gateways and two receivers on a NATS cluster of three."""

import time

import pytest

from support import cli, fleets, wait_for
from support.broker import free_port
from support.other_brokers import Nats


@pytest.mark.skipif(bool(Nats.missing), reason=str(Nats.missing))
def test_the_server_in_use_is_killed(lab):
    ports = [free_port() for _ in range(3)]
    servers = [
        lab.keep(Nats(lab.directory / f"nats{i}")).start(f"s{i}", ports[i], ports) for i in range(3)
    ]
    wait_for(
        lambda: any("new metadata leader" in (s.directory / "log").read_text() for s in servers), 60
    )
    urls = [[server.url for server in servers[i:] + servers[:i]] for i in range(2)]
    settings = {
        "partition": {"parts": 2, "repeat": "follow"},
        "nodes": {"r0": 0, "r1": 1},
        "fleet": {"learn": True},
    }
    receivers = []
    for i, own in enumerate(urls):
        source = [{"type": "mqtt", "topic": f"in/{i}"}]
        lab.daemon(servers[i], f"gw{i}", mqtt={"url": own}, source=source, **settings).start(
            timeout=120
        )
        receivers.append(
            lab.receiver(servers[i], f"r{i}", "--url", ",".join(own), "--parts", i).start()
        )
    stream = fleets.periodic(4000)
    pairs = enumerate(zip(stream.devices.tolist(), stream.nets.tolist(), strict=True))
    lines = [f'{{"vertex":{device},"nets":[{net}],"payload":{at}}}' for at, (device, net) in pairs]

    def send(start):
        for i in range(2):
            text = "\n".join(lines[start + i : start + 2000 : 2]).encode()
            done = cli(
                "send",
                "-",
                "--url",
                servers[2].url,
                "--topic",
                f"in/{i}",
                "--batch",
                20,
                input=text,
            )
            assert done.returncode == 0, done.stderr

    def payloads():
        return sorted(r["payload"] for own in receivers for r in own.records() if "payload" in r)

    def have_probes_passed():
        """Through each gateway to each receiver."""
        probes = "".join(f'{{"vertex":"probe{n}","nets":["probe{n}"]}}\n' for n in range(40))
        for i in range(2):
            cli("send", "-", "--url", servers[2].url, "--topic", f"in/{i}", input=probes.encode())
        return all(
            {r["node"] for r in own.records() if "probe" in str(r["vertex"])} == {"gw0", "gw1"}
            for own in receivers
        )

    def is_healthy():
        time.sleep(1)
        return cli("status", "--url", ",".join(urls[0])).returncode == 0

    wait_for(is_healthy, 90)
    send(0)
    wait_for(lambda: len(payloads()) >= 2000, 90)
    servers[0].stop()
    wait_for(
        lambda: all(
            "online" in cli("status", "--url", servers[2].url, "--json", f"gw{i}").stdout
            for i in range(2)
        ),
        120,
    )
    wait_for(have_probes_passed, 180)  # the others must first elect the leaders of their streams
    send(2000)
    wait_for(lambda: len(set(payloads())) >= 4000, 180, lambda: len(set(payloads())))
    records = [r for own in receivers for r in own.records()]
    assert len({(r["node"], r["epoch"], r["part"], r["seq"]) for r in records}) == len(records)
    assert sorted(set(payloads())) == list(range(4000))
