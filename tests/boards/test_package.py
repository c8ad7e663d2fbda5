"""The packages against Debian's policy."""

import subprocess
from pathlib import Path

import pytest

PACKAGES = sorted((Path(__file__).parents[2] / "dist").glob("*.deb"))
# The project has no mail address and has not chosen a licence.
KNOWN = {
    "bogus-mail-host",
    "bogus-mail-host-in-debian-changelog",
    "root-in-contact",
    "no-copyright-file",
}


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_lintian_finds_no_other_error(package):
    report = subprocess.run(["lintian", package], capture_output=True, text=True).stdout
    errors = {line.split()[2] for line in report.splitlines() if line.startswith("E: ")}
    assert errors == KNOWN, report
