"""When commits come, for senders of several kinds, on a clock of the test's own."""

import random

import pytest

from hyperweir._mqtt.pacing import Pace, Window

STEP_S = 0.001


def run(times, interval_s=None, window=10**9):
    """The number of commits, and the longest that a record waited for its own."""
    pace, sender, times = Pace(interval_s), Window(), sorted(times, reverse=True)
    now, taken, commits, longest_s = 1000.0, [], 0, 0.0
    while times or taken:
        now += STEP_S
        while times and 1000 + times[-1] <= now and len(taken) < window:
            taken.append(1000 + times.pop())
            sender.took(now)
        if taken and now >= min(pace.due_at, sender.stalls_at):
            commits, longest_s, taken = commits + 1, max(longest_s, now - taken[0]), []
            pace.committed(now)
            sender.acknowledged(now)
    return commits, longest_s


def test_a_lone_record_goes_at_once():
    assert run([0, 0.01, 0.02, 5, 6]) == (5, pytest.approx(0, abs=2 * STEP_S))


@pytest.mark.parametrize(
    "times",
    [
        [i / 100 for i in range(6000)],
        [i // 10 / 10 for i in range(6000)],
        [rng.uniform(0, 60) for rng in [random.Random(1)] for _ in range(6000)],
    ],
    ids=["even", "bursts", "random"],
)
def test_a_steady_stream_is_grouped(times):
    commits, longest_s = run(times)
    assert commits < 160 and longest_s < 0.45


def test_an_interval_of_0_commits_each():
    assert run([i / 100 for i in range(500)], 0.0)[0] == 500


@pytest.mark.parametrize("interval_s", [None, 5.0])
@pytest.mark.parametrize(("window", "rate"), [(1, 50), (10, 20), (10, 1000), (32, 300)])
def test_a_senders_window_does_not_limit_the_rate(interval_s, window, rate):
    times = [i / rate for i in range(20 * rate + window // 2)]
    assert run(times, interval_s, window)[1] < (interval_s or 0.44) + 0.1
