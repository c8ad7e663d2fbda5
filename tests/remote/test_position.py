from hypothesis import given
from hypothesis import strategies as st

from hyperweir._receiver.lineage import Lineage
from hyperweir._receiver.position import Position

STEPS = st.tuples(
    st.sampled_from(["send", "send", "again", "restart", "restore"]), st.integers(0, 99)
)


@given(st.lists(STEPS, max_size=30))
def test_every_record_is_new_exactly_once_whatever_is_restored(steps):
    position = Position()
    lineage, history, made, delivered, run = Lineage(position), [], [], [], 0

    def deliver(seq):
        nonlocal position, lineage
        stream = lineage.place(("gw", "e", 0), history[seq], seq, seq + 1)
        fresh, gap = position.advance(stream, seq, seq + 1)
        assert gap is None
        delivered.extend((history[seq], seq) for _ in fresh)
        position = Position(position.saved())
        lineage = Lineage(position, lineage.saved())

    for step, number in steps:
        if step == "send":
            history.append(f"r{run}")
            made.append((history[-1], len(history) - 1))
            deliver(len(history) - 1)
        elif step == "again":
            for seq in range(number % (len(history) + 1), len(history)):
                deliver(seq)
        else:
            run += 1
            del history[number % (len(history) + 1) if step == "restore" else len(history) :]
    assert delivered == made
