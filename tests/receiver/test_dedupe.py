"""A receiver tells new records from those that it has had, in a state of bounded size."""

import json

from hypothesis import given
from hypothesis import strategies as st

from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.ranges import absent, size_of, spans_of, with_span
from hyperweir._receiver.dedupe import Deduplicator

SPANS = st.lists(st.tuples(st.integers(0, 40), st.integers(1, 6)), max_size=30)
STEPS = st.tuples(
    st.sampled_from(["send", "send", "again", "restart", "restore"]), st.integers(0, 99)
)


def reloaded(dedupe):
    copy = Deduplicator()
    for epoch in dedupe.saved():
        copy.restore(json.loads(json.dumps(epoch)))
    return copy


def offer(dedupe, run, start, stop, epoch="e", floor=None, node="gw"):
    """The (epoch, seq) that each new record gets in the output."""
    ids = RecordRange(dedupe.node_of(node, epoch, run), epoch, run, 0, start, stop)
    if floor is not None and dedupe.is_crowded(ids, floor):
        return []
    fresh = dedupe.fresh(ids)
    if fresh:
        dedupe.take(ids, floor)
    return [(span.epoch, seq) for span in fresh for seq in range(span.start, span.stop)]


@given(SPANS)
def test_spans_are_sets(spans):
    edges, model = (), set()
    for start, count in spans:
        wanted = set(range(start, start + count))
        assert {n for span in absent(edges, start, start + count) for n in range(*span)} == (
            wanted - model
        )
        edges, model = with_span(edges, start, start + count), model | wanted
        assert {n for span in spans_of(edges) for n in range(*span)} == model
        assert size_of(edges) == len(model) and list(edges) == sorted(set(edges))


@given(SPANS, st.sampled_from(["", "r"]))
def test_each_seq_is_new_exactly_once_in_any_order(spans, run):
    dedupe, seen = Deduplicator(), set()
    for start, count in spans:
        dedupe, wanted = reloaded(dedupe), set(range(start, start + count))
        assert offer(dedupe, run, start, start + count) == [("e", n) for n in sorted(wanted - seen)]
        seen |= wanted
        assert next(dedupe.latest()).missing == max(seen) + 1 - len(seen)


@given(st.lists(STEPS, max_size=120))
def test_every_record_is_new_exactly_once_whatever_is_restored(steps):
    dedupe, history, made, delivered, names, run = Deduplicator(), [], [], [], [], 0
    for step, number in steps:
        first = len(history)
        if step == "send":
            history.append(f"r{run}")
            made.append((history[-1], first))
        elif step == "again":
            first = number % (len(history) + 1)
        else:
            run += 1
            del history[number % (len(history) + 1) if step == "restore" else len(history) :]
        for seq in range(first, len(history)):
            fresh = offer(dedupe, history[seq], seq, seq + 1)
            delivered += [(history[seq], seq)] * len(fresh)
            names += fresh
        dedupe = reloaded(dedupe)
    assert delivered == made and len(set(names)) == len(names)


def test_hundreds_of_starts_are_remembered_and_thousands_take_no_more_room():
    dedupe, sizes = Deduplicator(), []
    for run in range(3000):
        assert offer(dedupe, f"{run:08x}", run, run + 1)
        sizes.append(len(json.dumps(list(dedupe.saved()))) if run % 1000 == 999 else 0)
    assert not any(offer(dedupe, f"{run:08x}", run, run + 1) for run in range(2000, 3000))
    assert offer(dedupe, "restored", 5, 6) == [("e_restored", 5)]
    assert sizes[2999] == sizes[1999] < 16_000
    for epoch in range(1000):
        offer(dedupe, "r", 0, 1, epoch=f"e{epoch}")
    assert len(json.dumps(list(dedupe.saved()))) < 20_000


def test_a_renamed_gateway_doubles_nothing():
    dedupe = Deduplicator()
    offer(dedupe, "r", 0, 5)
    assert offer(dedupe, "r", 3, 6, node="new") == [("e", 5)]


def test_a_hole_that_is_still_to_be_sent_is_never_forgotten():
    dedupe = Deduplicator()
    got = [seq for n in range(1, 2000, 2) for _, seq in offer(dedupe, "r", n, n + 1, floor=0)]
    got += [seq for n in range(2000) for _, seq in offer(dedupe, "r", n, n + 1, floor=n)]
    assert sorted(got) == list(range(2000))
