"""A receiver's state file gives back what was committed, wherever it is cut off."""

import pytest

from hyperweir import InputError
from hyperweir._protocol.ids import RecordRange
from hyperweir._receiver.state_file import StateFile

ALL = RecordRange("gw", "e", "r", 0, 0, 100)


def first_new(path):
    state = StateFile(path)
    return state.dedupe.fresh(ALL)[0].start, state.marks


def commit(state, seq):
    state.dedupe.take(ALL.between(seq, seq + 1), 0)
    state.append([(ALL.between(seq, seq + 1), True)], {"output": seq + 1}, sync=False)


def test_a_cut_gives_the_last_whole_commit(tmp_path):
    path = tmp_path / "state"
    state = StateFile(path)
    state.save({"output": 0})
    head = path.stat().st_size
    for seq in range(5):
        commit(state, seq)
    state.close()
    whole = path.read_bytes()
    for size in range(head, len(whole) + 1):
        path.write_bytes(whole[:size])
        commits = whole[head : size + 1].count(b"\n")
        assert first_new(path) == (commits, {"output": commits})


def test_a_long_file_is_written_anew_and_says_the_same(tmp_path):
    state = StateFile(tmp_path / "state")
    state.save({})
    while not state.is_long:
        commit(state, 0)
    state.save({"output": 1})
    state.close()
    assert (tmp_path / "state").stat().st_size < 500
    assert first_new(tmp_path / "state") == (1, {"output": 1})


@pytest.mark.parametrize("text", ["", "notes", '{"v":99}', '{"v":2}'])
def test_another_file_is_refused_and_left_alone(tmp_path, text):
    (tmp_path / "state").write_text(text)
    with pytest.raises(InputError, match="not a receiver's state file"):
        StateFile(tmp_path / "state")
    assert (tmp_path / "state").read_text() == text
