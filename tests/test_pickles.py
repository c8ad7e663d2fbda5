"""What any release has pickled loads, and what this one pickles names no private module."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import hyperweir
from fixtures.make_pickles import ARGUMENTS

pytestmark = pytest.mark.usefixtures("slow")

ARCHIVES = sorted(Path(__file__).with_name("fixtures").glob("pickles-*.tar.xz"))


def test_the_pickles_of_each_release_load(tmp_path):
    for archive in ARCHIVES:
        subprocess.run(["tar", "-xf", archive, "-C", tmp_path, "--no-same-owner"], check=True)
    for name in ("Record", "Gap"):
        assert len(list(tmp_path.glob(f"*/{name}.pickle"))) == 5
    for path in tmp_path.glob("*/*.pickle"):
        loaded = pickle.loads(path.read_bytes())
        made = getattr(hyperweir, path.stem)(*ARGUMENTS[path.stem])
        assert type(loaded) is type(made)
        assert loaded.loads == [0, 0] if path.stem == "Partitioner" else repr(loaded) == repr(made)
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).payload)"
    for path in tmp_path.glob("*/Record.pickle"):  # also before hyperweir has been imported
        assert subprocess.check_output([sys.executable, "-c", program, path]) == b"21.5\n"


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_pickle_names_no_private_module(name):
    pickled = pickle.dumps(getattr(hyperweir, name)(*ARGUMENTS[name]))
    assert b"hyperweir._" not in pickled
    assert type(pickle.loads(pickled)) is getattr(hyperweir, name)
