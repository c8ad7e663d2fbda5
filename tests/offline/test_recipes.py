"""The recipes of docs/files.md print what the manual shows."""

import re
import shlex

import pytest
import scipy.io
import scipy.sparse

from support import cli
from support.manual import ROOT

pytestmark = pytest.mark.usefixtures("slow")


def test_the_recipes(tmp_path):
    line = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (50, 50))
    scipy.io.mmwrite(tmp_path / "matrix.mtx", scipy.sparse.kronsum(line, line))
    blocks = re.findall(r"(?ms)^```console\n(.*?)^```", (ROOT / "docs/files.md").read_text())
    assert len(blocks) == 2
    for shown in "".join(blocks).splitlines():
        if shown.startswith("$"):
            printed = cli(*shlex.split(shown)[2:], cwd=tmp_path).stdout
        else:
            assert shown.split() in map(str.split, printed.splitlines()), printed
