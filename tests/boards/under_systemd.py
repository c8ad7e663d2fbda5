"""Runs as root inside a container whose PID 1 is systemd: a package's life, step by step."""

import json
import os
import shutil
import signal
import subprocess
import time
import tty
from pathlib import Path

CONFIG, STATE = Path("/etc/hyperweir/hyperweir.toml"), Path("/var/lib/hyperweir")
OUTPUT = Path("/root/records.jsonl")
RECEIVER, STORE = "hyperweir-receiver", Path("/var/lib/hyperweir-receiver")
sent = 0


def sh(command, ok=True, **options):
    print("+", command, flush=True)
    done = subprocess.run(command, shell=True, capture_output=True, text=True, **options)
    assert (done.returncode == 0) == ok, done
    return (done.stdout + done.stderr).strip()


def unit(name, service="hyperweir"):
    command = ["systemctl", "show", "--value", "-p", name, service]
    return subprocess.check_output(command, text=True).strip()


def journal():
    return subprocess.check_output(["journalctl", "-u", "hyperweir", "--no-pager"], text=True)


def until(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"timed out: {what}"
        time.sleep(0.1)


def send(count, pty=None):
    global sent
    text = "".join(f"{i} {i % 13}\n" for i in range(sent, sent + count))
    sent += count
    if pty is None:
        sh("mosquitto_pub -q 1 -t hyperweir/in/x -l", input=text)
    else:
        os.write(pty, text.encode())


def all_arrive():
    def records():
        return [json.loads(line) for line in OUTPUT.read_text().split("\n")[:-1]]

    until(lambda: {record["vertex"] for record in records()} == set(range(sent)), "all records")
    assert len({record["epoch"] for record in records()}) == 1


def edit(old, new):
    assert old in CONFIG.read_text()
    CONFIG.write_text(CONFIG.read_text().replace(old, new))


def install():
    sh("systemctl stop mosquitto")
    sh("apt-get install -y /root/first.deb")
    assert unit("ActiveState", RECEIVER) == "inactive"
    assert unit("ActiveState") == "active" and sh("systemctl is-enabled hyperweir") == "enabled"
    until(lambda: "waiting for the broker" in unit("StatusText"), "the status")
    assert unit("MemoryMax") == str(96 << 20)
    sh("systemd-analyze verify --man=no --recursive-errors=no hyperweir.service")
    print(sh("systemd-analyze security --threshold=20 hyperweir.service").splitlines()[-1])
    sh("cp /usr/share/hyperweir/mosquitto.conf /etc/mosquitto/conf.d/hyperweir.conf")
    sh("systemctl start mosquitto")
    sh(f"systemd-run --unit receiver hyperweir receive --node all --parts 0-1 -o {OUTPUT}")
    until(lambda: "subscribed" in sh("journalctl -u receiver"), "the receiver")
    until(lambda: subprocess.run(["hyperweir", "status"]).returncode == 0, "a healthy status")
    send(500)
    all_arrive()


def log_in_by_name():
    secret = "/etc/hyperweir/credentials/password"
    Path(secret).write_text("s3cret")
    sh(f"setpriv --reuid nobody --regid nogroup --clear-groups cat {secret}", ok=False)
    edit("127.0.0.1", "localhost")
    edit("# username", "username")
    edit("# password_file", "password_file")
    edit('# ram_budget = "64MiB"', 'ram_budget = "40MiB"')
    sh("systemctl restart hyperweir")
    assert unit("MemoryMax") == str(72 << 20)
    send(100)
    all_arrive()


def reload():
    pid, (pty, device) = unit("MainPID"), os.openpty()
    tty.setraw(device)
    shutil.chown(os.ttyname(device), group="dialout")
    os.chmod(os.ttyname(device), 0o660)
    edit("\nparts = 2", "\npartz = 2")
    sh("systemctl reload hyperweir", ok=False)
    until(lambda: "did you mean 'parts'" in journal(), "the refusal")
    edit("partz = 2", "parts = 2\nburst = 5")
    edit("[spool]", f'[[source]]\ntype = "serial"\nport = "{os.ttyname(device)}"\n[spool]')
    sh("systemctl reload hyperweir")
    until(lambda: "a restart is needed for [partition]" in unit("StatusText"), "the notice")
    until(lambda: "reading /dev/pts" in journal(), "the serial port")
    send(100, pty)
    all_arrive()
    assert unit("MainPID") == pid


def watchdog():
    sh("mkdir -p /run/systemd/system/hyperweir.service.d")
    Path("/run/systemd/system/hyperweir.service.d/test.conf").write_text("[Service]\nWatchdogSec=4")
    sh("systemctl daemon-reload && systemctl restart hyperweir")
    pid = unit("MainPID")
    time.sleep(6)
    assert unit("MainPID") == pid
    send(2000)
    os.kill(int(pid), signal.SIGSTOP)
    send(500)
    all_arrive()
    assert unit("MainPID") != pid and "Watchdog timeout" in journal()
    sh("rm -r /run/systemd/system/hyperweir.service.d && systemctl daemon-reload")


def be_a_receiver():
    path = CONFIG.with_name("receiver.toml")
    sh(f"systemd-analyze verify --man=no --recursive-errors=no {RECEIVER}.service")
    print(sh(f"systemd-analyze security --threshold=20 {RECEIVER}.service").splitlines()[-1])
    sh(f"systemctl start {RECEIVER}", ok=False)
    assert unit("ExecMainStatus", RECEIVER) == "78"
    text = path.read_text().replace("# name", 'parts = "0-1"\nname').replace("# answer", "answer")
    path.write_text(text)
    drop_in = Path(f"/run/systemd/system/{RECEIVER}.service.d/test.conf")
    drop_in.parent.mkdir()
    drop_in.write_text("[Service]\nWatchdogSec=4")
    sh(f"systemctl daemon-reload && systemctl enable --now {RECEIVER}")
    until(lambda: unit("StatusText", RECEIVER) == "receiving", "the receiver's status")
    pid = unit("MainPID", RECEIVER)
    time.sleep(6)
    assert unit("MainPID", RECEIVER) == pid
    os.kill(int(pid), signal.SIGSTOP)
    send(130)

    def found():
        query = ["hyperweir", "query", "--since", "1h"]
        return subprocess.run(query, capture_output=True).stdout.count(b"\n")

    until(lambda: unit("MainPID", RECEIVER) not in (pid, "0") and found() == 130, "the query")
    sh(f"systemctl disable --now {RECEIVER} && hyperweir retire north")


def bad_config():
    edit("parts = 2", "parts = 0")
    sh("systemctl restart hyperweir", ok=False)
    time.sleep(4)
    assert (unit("ActiveState"), unit("ExecMainStatus")) == ("failed", "78")
    edit("parts = 0", "parts = 2")
    sh("systemctl start hyperweir")


def upgrade_remove_and_purge():
    edited, pid = CONFIG.read_text(), unit("MainPID")
    sh("apt-get install -y /root/second.deb")
    assert CONFIG.read_text() == edited and unit("MainPID") not in (pid, "0")
    send(100)
    all_arrive()
    sh("systemctl stop receiver hyperweir")
    assert "begins" in sh("hyperweir reset")
    sh("systemctl start hyperweir")
    sh("apt-get remove -y hyperweir")
    assert unit("ActiveState") == "inactive" and CONFIG.exists() and (STATE / "spool.db").exists()
    sh("apt-get purge -y hyperweir")
    assert not CONFIG.parent.exists() and not STATE.exists() and list(STORE.glob("*/*.jsonl*"))
    assert not list(Path("/usr/lib/python3/dist-packages").glob("hyperweir*"))


def install_from_a_wheel():
    sh("python3 -m venv --without-pip --system-site-packages /opt/venv")
    (site,) = Path("/opt/venv/lib").glob("*/site-packages")
    sh(f"python3 -m zipfile -e /root/hyperweir.whl {site} && cp -r /root/paho {site}")
    sh("/opt/venv/bin/python -m hyperweir install-service")
    edit("parts = 2", "parts = 3")
    sh("/opt/venv/bin/python -m hyperweir install-service")
    assert unit("MemoryMax") == str(96 << 20) and "parts = 3" in CONFIG.read_text()
    sh("systemctl reload hyperweir")
    status = ["/opt/venv/bin/python", "-m", "hyperweir", "status"]
    until(lambda: b"all is away" in subprocess.run(status, capture_output=True).stdout, "a problem")
    sh("/opt/venv/bin/python -m hyperweir retire all")
    until(lambda: subprocess.run(status).returncode == 0, "a healthy status")


if __name__ == "__main__":
    steps = [install, log_in_by_name, reload, watchdog, be_a_receiver, bad_config]
    try:
        for step in [*steps, upgrade_remove_and_purge, install_from_a_wheel]:
            print("==", step.__name__, flush=True)
            step()
    except BaseException:
        print(journal(), flush=True)
        raise
    print("ALL PASSED")
