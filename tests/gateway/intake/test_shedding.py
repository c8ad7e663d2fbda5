"""When a gateway that learns leaves out some of the others' messages."""

from collections import deque
from types import SimpleNamespace

import pytest

from hyperweir._config.loading import parse
from hyperweir._gateway.intake.fleet import Fleet
from hyperweir._mqtt.framing import Message
from support.together import Gateway

PAYLOAD = b'{"v":1,"node":"b","epoch":"e","part":0,"seq":0,"records":[{"vertex":7,"nets":[1]}]}'
MESSAGE = Message("hyperweir/part/0", memoryview(PAYLOAD), len(PAYLOAD), 0, False, False)


class SlowLink:
    """Each message takes a millisecond of its own clock."""

    terms = is_caught_up = True

    def __init__(self):
        self.waiting, self.now = deque(), 0.0

    def take(self):
        self.now += 0.001
        return self.waiting.popleft() if self.waiting else None

    def tick(self):
        pass


def hear_bursts(sizes, busy):
    """Returns the fleet's stats."""
    link = SlowLink()
    commit_log = SimpleNamespace(router=Gateway(4, "follow").router, commits=0, blocked=False)
    config = parse({"partition": {"parts": 4}, "source": [{"type": "mqtt", "topic": "in"}]})
    fleet = Fleet(config, commit_log, link, lambda: link.now)
    for size in sizes:
        link.waiting += [MESSAGE] * size
        while fleet.turn(busy):
            pass
        link.now += 1
    return fleet.stats()


@pytest.mark.parametrize("sizes, busy", [([60] * 20, True), ([1200], False)])
def test_short_bursts_and_an_idle_gateways_backlog_are_heard_whole(sizes, busy):
    stats = hear_bursts(sizes, busy)
    assert (stats["records_heard"], stats["messages_shed"]) == (1200, 0)


def test_a_busy_gateway_that_stays_behind_sheds_and_counts():
    stats = hear_bursts([1200], busy=True)
    assert stats["messages_shed"] > 400 and stats["records_heard"] + stats["messages_shed"] == 1200
