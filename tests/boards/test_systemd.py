"""The amd64 package under a real systemd, in a container. Run `make test-boards`."""

import shutil
import subprocess
from pathlib import Path

import pytest

from support.containers import (
    CROSS,
    PACKAGE,
    ROOT,
    boot_command,
    later_package,
    need_containers,
    own_cgroups,
)

PACKAGES = (
    "systemd,systemd-sysv,dbus,mosquitto,mosquitto-clients,"
    "python3,python3-numpy,python3-serial,python3-systemd,python3-jmespath,systemd-container"
)
CHECK_UNIT = """
[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
Type=oneshot
Environment=DEBIAN_FRONTEND=noninteractive
ExecStart=/bin/sh -c 'python3 /root/under_systemd.py >/root/result 2>&1'
"""


def prepare(root):
    subprocess.run(
        [ROOT / "cross/bootstrap", CROSS / "container", "amd64", "apt", PACKAGES], check=True
    )
    subprocess.run(["cp", "-a", CROSS / "container", root], check=True)
    home = root / "root"
    shutil.copy(PACKAGE, home / "first.deb")
    later_package(home).rename(home / "second.deb")
    shutil.copy(next(CROSS.glob("amd64/wheel/*.whl")), home / "hyperweir.whl")
    shutil.copytree(next(CROSS.glob("paho-*/paho")), home / "paho")
    shutil.copy(Path(__file__).with_name("under_systemd.py"), home)
    (root / "etc/systemd/system/check.service").write_text(CHECK_UNIT)
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")


@pytest.mark.timeout(1200)
def test_install_reload_watchdog_upgrade_remove_and_purge(tmp_path):
    need_containers()
    prepare(root := tmp_path / "root")
    try:
        with own_cgroups("package") as groups:
            command = boot_command(root, CROSS / "container", groups, "--private-network")
            boot = subprocess.run(
                ["timeout", "-k", "20", "600", *command, "systemd.unit=check.service"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        result = root / "root/result"
        assert result.exists(), (boot.stdout + boot.stderr).decode(errors="replace")
        print(result.read_text())
        assert result.read_text().endswith("ALL PASSED\n")
    finally:
        shutil.rmtree(root)
