"""The tables of acks, compared with plain sets."""

from array import array
from types import SimpleNamespace
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from hyperweir._gateway.log import ack_table
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.log.offsets import Offsets
from hyperweir._protocol.seqs import SeqSet

PARTS, END = (1, 4), 40
ACKS = st.lists(st.tuples(st.integers(0, 4), st.integers(0, END - 6), st.integers(1, 6)))


def owed(offsets):
    return {
        (part, seq)
        for part in range(5)
        for span in offsets.unsettled("e", part, 0, END)
        for seq in range(*span)
    }


def table_with(offsets=None, copies=(), last=9):
    table = AckTable("e", array("Q", [END] * 5), copies, last)
    table.offsets |= {"r": offsets} if offsets else {}
    return table


@given(ACKS)
def test_what_is_owed_is_what_was_not_acked_also_after_a_restart(acks):
    offsets = Offsets(array("H", PARTS), True, 0)
    model = {(part, seq) for part in PARTS for seq in range(END)}
    for part, start, count in acks:
        acked = {(part, seq) for seq in range(start, start + count)}
        assert offsets.settle("e", part, start, start + count) == len(acked & model)
        model -= acked
        offsets = table_with(copies=[table_with(offsets).pack(9)]).offsets["r"]
        assert owed(offsets) == model
        assert offsets.lag({"e": array("Q", [END] * 5)}) == len(model)


def test_a_full_table_drops_an_ack_and_never_invents_one():
    offsets = Offsets(array("H", [0]), True, 0)
    noted = [seq for seq in range(1, 4000, 2) if offsets.settle("e", 0, seq, seq + 1, must=False)]
    assert 100 < len(noted) < 300
    unsettled = {seq for span in offsets.unsettled("e", 0, 0, 4000) for seq in range(*span)}
    assert unsettled == set(range(4000)) - set(noted)


def test_the_latest_copy_is_read_unless_it_is_ahead_of_the_spool():
    table = table_with(Offsets(array("H", PARTS), True, 0))
    earlier = table.pack(5)
    table.offsets["r"].settle("e", 1, 0, 10)
    later = table.pack(9)
    assert (1, 0) not in owed(table_with(copies=[later, earlier]).offsets["r"])
    assert (1, 0) in owed(table_with(copies=[later, earlier], last=8).offsets["r"])


def test_a_part_that_changes_hands_is_owed_from_where_it_was_and_what_is_gone_is_lost():
    table = table_with(Offsets(array("H", PARTS), True, 0))
    table.offsets["r"].settle("e", 1, 0, END)
    table.offsets["r"].settle("e", 4, 0, 30)
    table.assign({"s": array("H", range(5))}, 5, lambda _: iter(()), 9)
    assert list(table.offsets) == ["s"] and table.must_sync
    assert table.losses.of("s").lost == END - 30


def test_the_ack_of_a_resend_counts_though_it_names_a_batch_that_owed_nothing():
    def batch(number, seq):
        return SimpleNamespace(id=number, origin=("e", "run", "gw"), body=[(1, seq, seq + 1, 0)])

    table, missing = table_with(Offsets(array("H", PARTS), True, 9)), SeqSet()
    missing.add("e", 1, 5, 6)
    with mock.patch.object(ack_table, "Packer", lambda body: SimpleNamespace(spans=lambda: body)):
        assert table.owe_again("r", missing, [batch(3, 5), batch(4, 6)])
    assert table.made_here("e", "run", 4) and not table.made_here("e", "run", 5)
