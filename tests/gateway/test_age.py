"""A gateway in its second year places as it did in its first hour."""

from collections import Counter

import pytest

from hyperweir._config import parse


@pytest.mark.parametrize(
    ("keys", "horizon"),
    [
        ({"parts": 4}, 100_000),
        ({"parts": 100, "repeat": "new"}, 300_000),
        ({"parts": 32, "imbalance": 0.01}, 32 * 6400),
        ({"parts": 4, "horizon": 0}, 0),
        ({"parts": 4, "max_lead": 50}, None),
        ({"parts": 4, "balance": "spread"}, None),
        ({"parts": 4, "repeat": "gather"}, None),
    ],
)
def test_the_default_horizon(keys, horizon):
    config = parse({"partition": keys, "source": {"type": "mqtt", "topic": "in"}})
    assert config.partition.options.horizon == horizon


def test_a_state_that_is_lopsided_is_even_from_the_next_start(lab, broker, client):
    partition = {"parts": 32, "imbalance": 0.5}
    daemon = lab.daemon(broker, partition=partition | {"horizon": 0}).start()
    client.publish_lines([f"{vertex} 1" for vertex in range(200_000)], batch=2000)
    client.expect(range(200_000))
    daemon.terminate()
    daemon.config["partition"] = partition
    daemon.configure().start()
    later = range(200_000, 220_000)
    client.publish_lines([f"{vertex} {vertex}" for vertex in later], batch=2000)
    client.expect(later)
    parts = client.parts()
    assert max(Counter(parts[vertex] for vertex in later).values()) < 1.1 * len(later) / 32
