"""A receiver's table, when its gateway has forgotten what it last sent."""

import json
import sqlite3
from contextlib import closing
from itertools import count

from hyperweir._receiver.sinks.table import VertexTable


def line(seq, **fields):
    head = {"node": "gw", "epoch": "e1", "part": 0, "seq": seq, "run": "a1", "vertex": 7}
    return json.dumps(head | fields, separators=(",", ":")).encode() + b"\n"


def test_a_late_record_does_not_bring_back_a_vertex_that_has_left(tmp_path):
    with closing(VertexTable(tmp_path / "table", count(step=10).__next__)) as table:
        table.add(line(5, to=1), "a1", batch=2)
        table.add(line(9, nets=[1]), "a1", batch=4)
        table.commit(apply=True)
        table.follow_history("gw", {"after": 0, "runs": {"a1": 3, "b2": None}})
        table.add(line(1, nets=[1]), "a1", batch=1, again=True)
        table.commit(apply=True)
    with closing(sqlite3.connect(tmp_path / "table")) as db:
        assert db.execute("SELECT * FROM vertices").fetchall() == []
