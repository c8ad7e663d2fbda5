import sys

import pytest

from hyperweir._cli.prepare_service import back_off
from support import cli

pytestmark = pytest.mark.usefixtures("slow")


def test_install_service_never_overwrites_the_config(tmp_path):
    assert cli("install-service", "--root", tmp_path).returncode == 0
    config = tmp_path / "etc/hyperweir/hyperweir.toml"
    assert cli("check", "--config", config).returncode == 0
    config.write_text("# edited")
    assert "kept" in cli("install-service", "--root", tmp_path).stdout
    assert config.read_text() == "# edited"
    unit = (tmp_path / "etc/systemd/system/hyperweir.service").read_text()
    assert (
        f'ExecStart="{sys.executable}" -I -m hyperweir run' in unit
        and "/usr/bin/hyperweir" not in unit
    )
    assert (tmp_path / "etc/hyperweir/credentials").stat().st_mode & 0o777 == 0o700


def test_crashes_in_a_row_wait_longer_and_a_good_run_or_a_manual_start_ends_that(tmp_path):
    record = tmp_path / "starts"
    waits = [back_off(record, restarted=i > 0, now=100.0 * i) for i in range(8)]
    assert waits == [0, 0, 2, 6, 14, 30, 60, 60]
    assert back_off(record, restarted=False, now=800) == 0
    assert [back_off(record, restarted=True, now=now) for now in (801, 802, 2000)] == [0, 2, 0]
