import os
import subprocess
import sys
from pathlib import Path

import pytest

from hyperweir_core.engine import loop

pytestmark = pytest.mark.usefixtures("slow")


def test_the_build_under_test_is_the_one_asked_for():
    sanitized = b"__asan_init" in Path(loop.__file__).read_bytes()
    assert sanitized == (os.environ.get("HYPERWEIR_CHECKED") == "1")
    assert sanitized == (b"broken invariant" in Path(loop.__file__).read_bytes())


def test_the_core_and_single_assignments_need_no_numpy():
    script = (
        "import sys, hyperweir_core.stream.router; assert 'hyperweir' not in sys.modules;"
        "import hyperweir; hyperweir.Partitioner(2).assign([1]); assert 'numpy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
