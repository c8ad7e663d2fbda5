"""Durations and sizes, as people write them."""

import pytest

from hyperweir import OptionError
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._schema import build, duration, show_duration

DAY = 86400


def settings(**keys):
    return build(ReceiverSettings, {"name": "a", "store": "s", **keys})


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        ("2w", "14 days"),
        ("6mo", "186 days"),
        ("1y", "366 days"),
        ("90 days", "90 days"),
        ("1h30m", "1 hour 30 minutes"),
        ("6m", "6 minutes"),
        ("1D", "1 day"),
        (DAY, "1 day"),
    ],
)
def test_keep_is_read_as_it_is_meant(keep, words):
    assert show_duration(settings(keep=keep).keep) == words


@pytest.mark.parametrize("keep", ["6M", "1y 6 M", 90, "90", 0.5 * DAY, "1h30", "90 dayz", "d"])
def test_a_keep_in_doubt_is_refused_with_the_units(keep):
    with pytest.raises(OptionError, match=r"keep: .*min, h, d, w, mo and y"):
        settings(keep=keep)


def test_other_keys_keep_their_meaning():
    assert [duration(0, DAY)(value) for value in ("6M", 90, "1.5", "250ms")] == [360, 90, 1.5, 0.25]
    assert settings(max_size="2TB").max_size == 2 * 10**12
