"""Debian systems under their own systemd, in containers on a network of their own."""

import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from hyperweir import __version__
from support import wait_for

ROOT = Path(__file__).parents[2]
CROSS = ROOT / "build/cross"
PACKAGE = ROOT / f"dist/hyperweir_{__version__}_amd64.deb"
# What a fresh board has, and what it could get with apt.
BLANK = "systemd,systemd-sysv,dbus,sudo,procps,systemd-container"
OFFERED = (
    "mosquitto mosquitto-clients python3 python3-numpy python3-serial python3-systemd "
    "python3-jmespath postgresql python3-psycopg influxdb influxdb-client "
    "openssl make gcc libc6-dev python3-dev python3-venv faketime"
)


def need_containers():
    if os.geteuid() or subprocess.run(["unshare", "-mnpf", "true"]).returncode:
        pytest.skip("a container needs root, with the right to make namespaces")
    if not PACKAGE.exists():
        pytest.skip("the amd64 package has not been built")


@contextmanager
def own_cgroups(name):
    """Cgroups for the container's systemd to own, below ours. They are removed afterwards."""
    mounts = {"": Path("/sys/fs/cgroup")}
    if not (mounts[""] / "cgroup.procs").exists():
        mounts = {"": mounts[""] / "unified", "name=systemd": mounts[""] / "systemd"}
    made = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in mounts and mounts[controller].exists():
                group = mounts[controller] / path.lstrip("/") / f"hyperweir-{name}-{os.getpid()}"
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


def boot_command(root, tools, groups, *flags):
    """nspawn comes from the tree `tools`, as installing it would upgrade the host's systemd."""
    libraries = f"{tools}/usr/lib/x86_64-linux-gnu"
    loader = (
        f"{libraries}/ld-linux-x86-64.so.2",
        "--library-path",
        f"{libraries}/systemd:{libraries}",
    )
    nspawn = [*loader, tools / "usr/bin/systemd-nspawn", "-D", root, "-b", "--register=no"]
    nspawn += ["--keep-unit", "--link-journal=no", "--console=read-only", *flags]
    enter = "".join(f"echo $$ >{group}/cgroup.procs && " for group in groups)
    script = f'{enter}mount -t tmpfs tmpfs /run && exec "$@"'
    return ["unshare", "-m", "sh", "-c", script, "sh", *nspawn]


def later_package(folder):
    """The same package under a higher version."""
    subprocess.run(["dpkg-deb", "-R", PACKAGE, folder / "later"], check=True)
    control = folder / "later/DEBIAN/control"
    control.write_text(control.read_text().replace(f"Version: {__version__}", "Version: 99"))
    subprocess.run(
        ["dpkg-deb", "-Z", "none", "-b", folder / "later", folder / "later.deb"], check=True
    )
    return folder / "later.deb"


def released_package(folder, release):
    """Packed from what `make test-releases` has built."""
    tree = ROOT / "build/releases" / release
    if not list(tree.glob("core/**/*.so")):
        pytest.skip(f"{release} has not been built")
    with zipfile.ZipFile(wheel := folder / "hyperweir-0-any.whl", "w") as archive:
        archive.writestr("hyperweir.dist-info/METADATA", "")
        for top in tree / "core", tree / "daemon":
            for parent, _, names in os.walk(top, followlinks=True):
                for path in (Path(parent, name) for name in names if not name.endswith(".pyc")):
                    archive.write(path, path.relative_to(top))
    (tree / "dist").mkdir(exist_ok=True)
    command = ["cross/package", "amd64", wheel, folder / "released"]
    subprocess.run(command, cwd=tree, env=os.environ | {"PYTHON": sys.executable}, check=True)
    return tree / "dist/hyperweir_0_amd64.deb"


class Board:
    """A blank system with the user `pi`, who may use sudo and has the package at home."""

    def __init__(self, network, name):
        self.root, self._stack = network.folder / name, ExitStack()
        self.home = self.root / "home/pi"
        subprocess.run(["cp", "-a", CROSS / "blank", self.root], check=True)
        self._stack.callback(shutil.rmtree, self.root)
        (self.root / "etc/hostname").write_text(f"{name}\n")
        (self.root / "etc/hosts").write_text(network.hosts)
        (self.root / "etc/sudoers.d/pi").write_text("pi ALL=(ALL) NOPASSWD: ALL\n")
        # apt can reach no mirror.
        (self.root / "etc/apt/apt.conf.d/99test").write_text(
            'APT::Install-Recommends "0"; Acquire::Retries "0";\n'
        )
        (self.root / "etc/dpkg/dpkg.cfg.d/test").write_text("force-unsafe-io\n")
        subprocess.run(["chroot", self.root, "useradd", "-m", "-s", "/bin/bash", "pi"], check=True)
        shutil.copy(PACKAGE, self.home)
        groups = self._stack.enter_context(own_cgroups(name))
        command = boot_command(
            self.root, CROSS / "blank", groups, "--resolv-conf=off", "--timezone=off"
        )
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        self._nspawn = subprocess.Popen(["nsenter", network.entry(name), *command], **quiet)
        self._stack.callback(self._power_cut)
        self.pid = wait_for(self._init)
        wait_for(lambda: not self.run("sudo systemctl is-active -q multi-user.target").returncode)

    def _init(self):
        pid = self._nspawn.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with suppress(OSError):
                if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                    return int(child)

    def _power_cut(self):
        os.kill(self._init() or self._nspawn.pid, 9)
        self._nspawn.wait()

    def command(self, script):
        enter = "nsenter", "-t", str(self.pid), "-a", "env", "-i", "/usr/sbin/runuser", "-l", "pi"
        return [*enter, "-c", f"set -eo pipefail\n{script}"]

    def give_a_clone(self):
        """In ~/hyperweir. pip finds what it needs in a folder, as there is no network."""
        files = subprocess.check_output(["git", "ls-files", "-coz", "--exclude-standard"], cwd=ROOT)
        (self.home / "hyperweir").mkdir()
        copy = f"tar -c --null --ignore-failed-read -T - | tar -x -C {self.home}/hyperweir"
        subprocess.run(copy, shell=True, input=files, cwd=ROOT, check=True)
        download = [sys.executable, "-m", "pip", "download", "-q", "-d", self.root / "wheels"]
        subprocess.run([*download, "setuptools", "Cython<4", "paho-mqtt==2.2.0"], check=True)
        (self.root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
        assert not self.run("sudo chown -R pi: hyperweir; sudo apt install -y make").returncode

    def run(self, script, input=""):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.run(self.command(script), input=input, **options)

    def close(self):
        self._stack.close()


class Network:
    """Boards that reach each other as NAME.local, and nothing else."""

    def __init__(self, folder, names):
        subprocess.run(
            [ROOT / "cross/bootstrap", CROSS / "blank", "amd64", "apt", BLANK, OFFERED], check=True
        )
        self.folder, self.boards, self._holders = folder, {}, {}
        self.hosts = "127.0.0.1 localhost\n"
        self._ip("hub", "link add name hub up type bridge")
        for number, name in enumerate(names, 1):
            self.hosts += f"192.0.2.{number} {name}.local {name}\n"
            self._ip(name, "link set lo up")
            peer = f"peer name eth0 netns {self._holders[name].pid}"
            self._ip("hub", f"link add name to{number} master hub up type veth {peer}")
            self._ip(name, f"address add 192.0.2.{number}/24 dev eth0")
            self._ip(name, "link set eth0 up")

    def entry(self, name):
        """A sleeping process holds each network namespace."""
        if name not in self._holders:
            command = ["unshare", "-n", "sh", "-c", "echo; exec sleep infinity"]
            self._holders[name] = subprocess.Popen(command, stdout=subprocess.PIPE)
            self._holders[name].stdout.readline()
        return f"--net=/proc/{self._holders[name].pid}/ns/net"

    def _ip(self, name, words):
        subprocess.run(["nsenter", self.entry(name), "ip", *words.split()], check=True)

    def move(self, name, old, new):
        """Give a board another address."""
        self._ip(name, f"address del {old}/24 dev eth0")
        self._ip(name, f"address add {new}/24 dev eth0")

    def blank(self, name):
        """A new board takes the name, and any old one dies."""
        if name in self.boards:
            self.boards.pop(name).close()
        self.boards[name] = Board(self, name)

    def close(self):
        for board in self.boards.values():
            board.close()
        for holder in self._holders.values():
            holder.kill()
            holder.wait()
