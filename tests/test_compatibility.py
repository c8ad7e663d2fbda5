"""What a release has published stays. Lines are added to these lists, and never changed."""

import hashlib
from pathlib import Path

from support import interface

FIXTURES = Path(__file__).with_name("fixtures")


def test_no_released_name_is_gone():
    released = set((FIXTURES / "released.txt").read_text().splitlines())
    assert len(released) > 400
    assert sorted(released - interface.names()) == []


def test_the_samples_of_stored_data_are_never_regenerated():
    listed = dict(line.split()[::-1] for line in (FIXTURES / "SHA256SUMS").read_text().splitlines())
    found = {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in FIXTURES.glob("*.tar.xz")}
    assert found == listed and "format-1.tar.xz" in found
