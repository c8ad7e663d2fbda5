"""The README repeats some measured figures. Each must agree with the page that `make` rewrites."""

import re

import pytest

from support.manual import ROOT

NUMBER = r"(\d[\d,]*(?:\.\d+)?)"


def section(page, name):
    text = (ROOT / "docs" / page).read_text()
    return re.search(f"(?s)<!-- {name} -->(.*)<!-- /{name} -->", text)[1]


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


def row(name, label, page="benchmarks.md"):
    """The numbers in the table's row that has this label."""
    return numbers(re.search(rf"(?m)^\| {re.escape(label)} \|(.*)", section(page, name))[1])


def said(sentence):
    """The numbers that the README has where this sentence has a #."""
    pattern = NUMBER.join(map(re.escape, sentence.split("#")))
    return numbers(" ".join(re.search(pattern, (ROOT / "README.md").read_text()).groups()))


def percent_less(ratio):
    return round(100 * (1 - ratio))


def test_the_cut_against_freight():
    cut, *_ = row("freight", "`weir` cut / FREIGHT, `final`, 16 MiB")
    assert said("`weir` cuts #% less than FREIGHT") == [percent_less(cut)]
    daemons = float(
        re.search(f"new gateway cuts {NUMBER}", section("benchmarks.md", "old-core"))[1]
    )
    assert said("and cuts #% less") == [percent_less(daemons)]


def test_the_time_against_freight():
    assert 0.85 <= row("freight", "`weir` time / FREIGHT")[0] <= 1.15  # "about the same time"
    worst = max(row("parts", parts)[3] for parts in ("32", "256"))
    assert said("Dense ones take up to # times") == [round(worst, 1)]


def test_thousands_of_parts():
    cut, seconds = (row("many-parts", label)[0] for label in ("`weir`, `final`: cut", "time"))
    expected = [percent_less(cut), round(seconds, 1)]
    assert said("At 2,048 parts it cuts #% less, in # times") == expected


def test_short_memory():
    in_16_mib, _, in_3_mib, *_ = row("short", "proteins, file")
    expected = [round(in_16_mib, 1), round(in_3_mib, 1)]
    assert said("`weir` cuts # times as much as FREIGHT in 16 MiB, and # times") == expected


def test_looking_ahead():
    cut, _, seconds = row("windows", "`buffer` 0.15")
    assert round(cut, 1) == 0.5
    assert said("half as much as FREIGHT on those ten, and takes # times") == [round(seconds)]


def test_the_daemons_rate():
    _, rate, _ = row("relay", "100 a message, which the relay splits")
    assert said("handles about # small records") == [round(rate, -4)]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("as brokers do", "a hash of the device"),
        ("the daemon's default", "`sticky`"),
        ("which the guide sets up", "`gather`, `stickiness` 1"),
    ],
)
def test_the_machines_to_ask(ours, theirs):
    _, for_a_net, _, for_a_device, peak = row("asked", theirs, "devices.md")
    expected = [round(for_a_net, 1), round(for_a_device, 1), -percent_less(peak)]
    assert said(f"{ours} | # | # | #%") == expected
