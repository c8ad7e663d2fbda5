"""The demo, installed outside the checkout from what is committed. Run `make test-install`."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def from_git(_directory):
    # Older pips refuse a named requirement whose URL has no host.
    return f"hyperweir[demo] @ git+{ROOT.as_uri().replace('file://', 'file://localhost', 1)}"


def from_wheel(directory):
    subprocess.run(["git", "clone", "-q", ROOT, directory / "source"], check=True)
    # This builds the sdist, and then the wheel from the sdist.
    subprocess.run([sys.executable, "-m", "build", directory / "source"], check=True)
    (wheel,) = directory.glob("source/dist/*-abi3-*.whl")
    return f"{wheel}[demo]"


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("requirement", [from_wheel, from_git])
def test_the_demo_runs(tmp_path, requirement):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "-q", requirement(tmp_path)], check=True)

    def run(*arguments):
        return subprocess.check_output(
            [tmp_path / "venv/bin/hyperweir", *arguments], cwd=tmp_path, text=True
        )

    assert "5,000 arrived" in run("demo", "--records", "5000")
    assert "[[source]]" in run("preset", "tasmota")
    assert "hyperweir.service" in run("install-service", "--root", "image")
