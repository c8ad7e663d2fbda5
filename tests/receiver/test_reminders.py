"""A receiver's copy of what the gateways know of the stores."""

import pytest

from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import PositionPage, Reminder
from hyperweir._receiver.reminders import Reminders


def first(count):
    (records := SeqSet()).add("e", 0, 0, count)
    return records


def stats(run, count, node="gw"):
    """With no `count`, north is not listed."""
    store = {"acked": first(count or 0).pack(), "accepted": "", "newest_us": 7}
    receivers = {} if count is None else {"north": {"stores": {"store": store}}}
    return {"node": node, "run": run, "receivers": receivers}


@pytest.fixture
def reminders(tmp_path):
    reminders = Reminders(str(tmp_path), lambda: 0.0)
    assert not reminders.hear(stats("old", 100))
    return reminders


def test_a_new_run_is_reminded_until_it_knows(reminders):
    assert not reminders.hear(stats("x", 0, "other"))
    for count in (None, 40, 40):
        assert reminders.hear(stats("new", count))
        assert reminders.take_due() == [("gw", "north", "store", first(100).pack(), "", 7)]
    assert not reminders.hear(stats("new", 100)) and not reminders.take_due()


def test_one_that_never_learns_is_left_alone(reminders):
    sent = [reminders.hear(stats("new", 0)) and reminders.take_due() for _ in range(30)]
    assert sent[0] and not any(sent[20:])


@pytest.mark.parametrize(
    "told", [stats("old", None), stats("new", None) | {"retired": [["north", "store"]]}]
)
def test_a_retired_receiver_is_forgotten(reminders, told):
    reminders.hear(told)
    assert not reminders.hear(stats("new", 0))


@pytest.mark.parametrize("damage", [None, b"", b"[]", b'{"v": 1, "copies": [[1]]}', b"\xff"])
def test_the_copy_is_saved_and_a_damaged_one_stops_nothing(reminders, tmp_path, damage):
    reminders.save()
    if damage is not None:
        (tmp_path / "reminders").write_bytes(damage)
    assert Reminders(str(tmp_path), lambda: 0.0).hear(stats("new", 0)) == (damage is None)


def test_a_restored_run_is_reminded_though_its_seqs_have_caught_up(tmp_path):
    def told(run, past, reminded_of=""):
        found = stats(run, 100) | {"past": [past, 0]}
        found["receivers"]["north"]["stores"]["store"]["reminded_of"] = reminded_of
        return found

    reminders = Reminders(str(tmp_path), lambda: 0.0)
    reminders.hear(told("old", {"old": 9}))
    reminders.save()
    assert not Reminders(str(tmp_path), lambda: 0.0).hear(told("new", {"old": 9, "new": 20}))
    reminders = Reminders(str(tmp_path), lambda: 0.0)
    assert reminders.hear(told("new", {"old": 5, "new": 20}))
    assert reminders.past_of(*reminders.take_due()).runs == {"old": 9}
    assert not reminders.hear(told("new", {"old": 5, "new": 20}, "old"))


def test_the_note_of_a_short_memory_outlasts_the_store():
    long_history = SeqSet()
    for epoch in range(70):
        long_history.add(f"e{epoch}", 0, 0, 1)
    store = KnownStore("first")
    store.compare(PositionPage("store", "", None, long_history), 1)
    store.id = "blank"
    store.compare(PositionPage("store", "", None, SeqSet()), 1)
    assert store.missing.size == 64 and store.is_trimmed


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_long_history_is_forgotten_before_what_was_acked(is_replaced):
    merged = SeqSet()
    for epoch in range(70):
        merged.add(f"old{epoch}", 0, 0, 1)
    store = KnownStore("first")
    if not is_replaced:
        store.note_ack("e", 0, 0, 100)
    store.compare(PositionPage("store", "", None, first(100) | merged), 1)
    store.recall(Reminder("gw", "north", "store", first(100).pack(), "", 7))
    store.compare(PositionPage("store", "", None, first(100) | merged), 1)
    assert store.is_trimmed and not first(100) - store.acked


def test_a_long_history_is_forgotten_before_a_fork_that_used_seqs_again():
    shown = first(100) | first(10).renamed("e", "e_restored")
    for epoch in range(70):
        shown.add(f"old{epoch}", 0, 0, 1)
    store = KnownStore("first")
    store.note_ack("e", 0, 0, 100)
    store.compare(PositionPage("store", "", None, shown, forks=["e_restored"]), 1)
    assert store.is_trimmed and not first(10).renamed("e", "e_restored") - store.acked


def test_a_loss_that_was_accepted_stays_accepted():
    store = KnownStore("blank")
    store.recall(Reminder("gw", "north", "store", first(100).pack(), first(30).pack(), 7))
    store.compare(PositionPage("store", "", None, SeqSet()), 1)
    assert (store.accepted, store.missing) == (first(30), first(100) - first(30))
