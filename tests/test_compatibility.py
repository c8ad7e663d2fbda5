"""What a release has published stays. Lines are added to these lists, and never changed."""

import argparse
import hashlib
from importlib import import_module
from pathlib import Path

import pytest

import hyperweir
from hyperweir._cli.abbreviations import spell_out
from support import interface

pytestmark = pytest.mark.usefixtures("slow")

FIXTURES = Path(__file__).with_name("fixtures")


def test_no_released_name_is_gone():
    released = set((FIXTURES / "released.txt").read_text().splitlines())
    assert len(released) > 400
    assert sorted(released - interface.names()) == []


def test_the_samples_of_stored_data_are_never_regenerated():
    listed = dict(line.split()[::-1] for line in (FIXTURES / "SHA256SUMS").read_text().splitlines())
    found = {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in FIXTURES.glob("*.tar.xz")}
    assert found == listed and "format-1.tar.xz" in found


def test_a_short_form_of_a_flag_keeps_its_meaning():
    for line in (FIXTURES / "flags.txt").read_text().splitlines():
        _, command, *flags = line.split()
        parser = argparse.ArgumentParser()
        import_module(f"hyperweir._cli.{command.replace('-', '_')}").add_arguments(parser)
        for short in {flag[:size] for flag in flags for size in range(3, len(flag) + 1)}:
            if short in parser._option_string_actions and short not in flags:
                assert (command, short) == ("receive", "--keep")  # once short for --keepalive
            elif len(meant := [flag for flag in flags if flag.startswith(short)]) == 1:
                assert spell_out([short], command, parser._option_string_actions) == meant


def test_the_debian_changelog_has_this_version():
    changelog = (FIXTURES.parents[1] / "cross/debian/changelog").read_text()
    assert changelog.startswith(f"hyperweir ({hyperweir.__version__})")
