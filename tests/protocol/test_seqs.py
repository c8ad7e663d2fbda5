"""Sets of records, compared with plain sets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperweir._protocol.seqs import SeqSet

RANGES = st.lists(
    st.tuples(st.sampled_from("ab"), st.sampled_from([0, 1, 65535]), *[st.integers(0, 20)] * 2)
)


def made(ranges):
    seqs = SeqSet()
    for added in ranges:
        seqs.add(*added)
    return seqs


def model(ranges):
    return {(epoch, part, seq) for epoch, part, *span in ranges for seq in range(*span)}


@given(RANGES, RANGES)
def test_they_combine_and_travel_as_sets_do(first, second):
    left, right = made(first), made(second)
    for combine in ("__or__", "__and__", "__sub__"):
        result, expected = (
            getattr(left, combine)(right),
            getattr(model(first), combine)(model(second)),
        )
        assert model(result.ranges()) == expected and result.size == len(expected)
        assert SeqSet.unpack(result.pack()) == result == made(result.ranges())
    for epoch, part, *span in second:
        found = [(epoch, part, *within) for within in left.within(epoch, part, *span)]
        assert model(found) == model(first) & model([(epoch, part, *span)])


def test_trimming_forgets_the_oldest():
    seqs = made((f"e{n // 3}", 0, 2 * n, 2 * n + 1) for n in range(12))
    seqs.trim(3, 5)
    assert [start for _, _, start, _ in seqs.ranges()] == [14, 16, 18, 20, 22]


@pytest.mark.parametrize("text", ["x", "AAAA", made([("e", 0, 0, 9)]).pack()[:-8]])
def test_a_damaged_one_is_refused(text):
    with pytest.raises(ValueError):
        SeqSet.unpack(text)
