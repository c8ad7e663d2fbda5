"""The file of `-o` under logrotate, and the file of records that were set aside."""

import os
from types import SimpleNamespace

import pytest

from hyperweir._receiver import lines
from hyperweir._receiver.sinks import set_aside
from hyperweir._receiver.sinks.file import OutputFile


@pytest.mark.parametrize("moment", ["before the write", "during it"])
def test_lines_never_go_only_into_a_deleted_file(tmp_path, monkeypatch, moment):
    path, compressed, append = tmp_path / "out", [], lines.append

    def rotate():
        if not compressed:
            compressed.append(path.read_bytes())
            path.unlink()
            path.touch()

    output = OutputFile(path)
    output.write([SimpleNamespace(lines=b"1\n")])
    assert not output.is_due
    if moment == "during it":
        monkeypatch.setattr(lines, "append", lambda *given: (rotate(), append(*given)))
    else:
        rotate()
    output.write([SimpleNamespace(lines=b"2\n")])
    assert (compressed, path.read_bytes()) == ([b"1\n"], b"2\n")
    assert output.sync() == [path.stat().st_ino, 2]
    output.close()


def test_the_file_of_refused_records_is_bounded_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(set_aside, "MAX_BYTES", 1000)
    refused = set_aside.SetAside(str(tmp_path / "state"), "r")
    for number in range(100):
        assert bool(refused.problem) == (number >= 21)  # each entry has 48 bytes
        refused.add("influx", "no", b'{"n":1}\n')
    assert refused.count() == 100 and os.path.getsize(refused.path) < 1100
    assert set_aside.SetAside(str(tmp_path / "state"), "r").count() == 21
    os.remove(refused.path)
    assert (refused.count(), refused.problem) == (0, "")
