"""The amd64 package under a real systemd, in a container. Run `make test-boards`."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from hyperweir import __version__

ROOT = Path(__file__).parents[2]
CROSS = ROOT / "build/cross"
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


@contextmanager
def own_cgroups():
    """Cgroups for the container's systemd to own, below ours. They are removed afterwards."""
    mounts = {"": Path("/sys/fs/cgroup")}
    if not (mounts[""] / "cgroup.procs").exists():
        mounts = {"": mounts[""] / "unified", "name=systemd": mounts[""] / "systemd"}
    made = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in mounts and mounts[controller].exists():
                group = mounts[controller] / path.lstrip("/") / f"hyperweir-test-{os.getpid()}"
                try:
                    group.mkdir()
                except OSError as error:
                    pytest.skip(f"a container needs a cgroup of its own: {error}")
                made.append(group)
        yield made
    finally:
        for group in made:
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)


def prepare(root):
    subprocess.run(
        [ROOT / "cross/bootstrap", CROSS / "container", "amd64", "apt", PACKAGES], check=True
    )
    subprocess.run(["cp", "-a", CROSS / "container", root], check=True)
    home = root / "root"
    shutil.copy(ROOT / f"dist/hyperweir_{__version__}_amd64.deb", home / "first.deb")
    subprocess.run(["dpkg-deb", "-R", home / "first.deb", home / "second"], check=True)
    control = home / "second/DEBIAN/control"
    control.write_text(control.read_text().replace(f"Version: {__version__}", "Version: 99"))
    subprocess.run(["dpkg-deb", "-b", home / "second", home / "second.deb"], check=True)
    shutil.copy(next(CROSS.glob("amd64/wheel/*.whl")), home / "hyperweir.whl")
    shutil.copytree(next(CROSS.glob("paho-*/paho")), home / "paho")
    shutil.copy(Path(__file__).with_name("under_systemd.py"), home)
    (root / "etc/systemd/system/check.service").write_text(CHECK_UNIT)
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")


@pytest.mark.timeout(1200)
def test_install_reload_watchdog_upgrade_remove_and_purge(tmp_path):
    if os.geteuid() or subprocess.run(["unshare", "-mnpf", "true"]).returncode:
        pytest.skip("a container needs root, with the right to make namespaces")
    if not (CROSS / "amd64/package").exists():
        pytest.skip("the amd64 package has not been built")
    root, tools = tmp_path / "root", CROSS / "container"
    prepare(root)
    # nspawn comes from the container's tree, as installing it would upgrade the host's systemd.
    libraries = f"{tools}/usr/lib/x86_64-linux-gnu"
    nspawn = [
        f"{libraries}/ld-linux-x86-64.so.2",
        "--library-path",
        f"{libraries}/systemd:{libraries}",
    ]
    nspawn += [tools / "usr/bin/systemd-nspawn", "-D", root, "-b", "--private-network"]
    nspawn += ["--register=no", "--keep-unit", "--link-journal=no", "--console=read-only"]
    try:
        with own_cgroups() as groups:
            enter = "".join(f"echo $$ >{group}/cgroup.procs && " for group in groups)
            shell = ["sh", "-c", f'{enter}mount -t tmpfs tmpfs /run && exec "$@"', "sh"]
            command = ["timeout", "-k", "20", "600", "unshare", "-m", *shell, *nspawn]
            boot = subprocess.run(
                [*command, "systemd.unit=check.service"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        result = root / "root/result"
        assert result.exists(), (boot.stdout + boot.stderr).decode(errors="replace")
        print(result.read_text())
        assert result.read_text().endswith("ALL PASSED\n")
    finally:
        shutil.rmtree(root)
