import json

import numpy as np

from support import data

SHARED = [{"type": "mqtt", "topic": "$share/gateways/hyperweir/in/#"}]


def test_gateways_that_listen_cut_less_and_outlive_one_another(lab, broker, client):
    graph = data.generate("groups", 3000)
    lines, cuts = graph.lines(), {}
    for learn in (False, True):
        names = [f"{learn}{i}" for i in range(3)]
        daemons = [
            lab.daemon(
                broker,
                name=name,
                fleet={"learn": learn},
                spool={"commit_interval": "0s"},
                source=[{"type": "mqtt", "topic": f"in/{name}"}],
            ).start()
            for name in names
        ]
        client.vertices.clear()
        for start in range(0, len(lines), 30):
            for i, name in enumerate(names):
                client.publish("\n".join(lines[start + i : start + 30 : 3]), topic=f"in/{name}")
            client.expect(range(start + 30))
        parts = {r["vertex"]: part for node, _, part, _, r in client.arrivals if node in names}
        cuts[learn] = graph.cut(np.array([parts[v] for v in range(len(lines))]))
    assert cuts[True] < 0.8 * cuts[False]
    stats = client.stats(
        lambda s: s["fleet"]["records_heard"] + s["fleet"]["messages_shed"] * 10 >= 1900,
        name=names[0],
    )
    assert stats["loads"]["total"] == 1000  # what it hears adds no load

    daemons[2].stop()
    stranger = {"v": 1, "node": "x", "epoch": "e", "part": 99, "seq": 0, "records": []}
    client.publish(json.dumps(stranger, separators=(",", ":")), topic="hyperweir/part/99")
    client.publish("9000 1", topic=f"in/{names[0]}")
    client.expect([9000])
    client.stats(lambda s: s["fleet"]["messages_unusable"] == 1, name=names[0])


def test_gateways_share_one_input(lab, broker, client):
    for name in ("a", "b"):
        lab.daemon(broker, name=name, source=SHARED, fleet={"learn": True}).start()
    client.publish_lines(data.generate("groups", 1000).lines(), batch=10)
    client.expect(range(1000))
    assert len(client.parts()) == len(client.arrivals) == 1000
    assert {node for node, *_ in client.arrivals} == {"a", "b"}
