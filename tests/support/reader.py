"""Follows the manual word for word. Each block begins with a comment that names its board."""

import re
import shlex
import shutil

from support import wait_for
from support.containers import PACKAGE
from support.manual import ROOT

STORE = "/var/lib/hyperweir-receiver"
# The tasks that test_second_day.py follows. test_manual.py follows all others.
SECOND_DAY = {
    "Change a password",
    "The first board has a new name or address",
    "Show the site in Home Assistant",
    "Add Tasmota sensors",
    "Install again",
    "Check a board's memory",
}


def sections(page):
    """The blocks under each heading, each with its boards."""
    found = {}
    for section in re.split(r"(?m)^##+ ", (ROOT / page).read_text())[1:]:
        blocks = re.findall(r"(?ms)^```sh\n# on ([^\n]*)\n(.*?)^```", section)
        assert len(blocks) == section.count("```sh"), f"a block names no board in {section[:40]}"
        if blocks:
            found[section.partition("\n")[0]] = [(on.split(" and "), text) for on, text in blocks]
    return found


class Reader:
    def __init__(self, network):
        self.network, self.sent, self.token = network, 0, ""
        self.guide, self.tasks = sections("docs/guide.md"), sections("docs/tasks.md")

    def attempt(self, board, script):
        """The last token that was printed is there to be pasted, and nothing else is."""
        # A reader takes longer than a test to get from one command to the next.
        script = re.sub(
            r"(?m)^hyperweir status$", "until hyperweir status; do sleep 1; done", script
        )
        limit_s = 1200 if "make install" in script else 150
        done = self.network.boards[board].run(
            f"timeout {limit_s} bash -eo pipefail -c {shlex.quote(script)}",
            self.token if "hyperweir join" in script else "",
        )
        print(f"$ {board}: {script}\n{done.stdout[-3000:]}", flush=True)
        self.token = (re.findall(r"(?m)^hw1-\S+", done.stdout) or [self.token])[0]
        return done

    def run(self, board, script):
        done = self.attempt(board, script)
        if done.returncode:
            print(self.network.boards["north"].run("hyperweir status").stdout)
            print(self.network.boards[board].run("sudo journalctl -n 40 --no-pager").stdout)
        assert not done.returncode
        return done.stdout

    def follow(self, blocks):
        return "".join(self.run(board, text) for boards, text in blocks for board in boards)

    def task(self, title):
        return self.follow(self.tasks.pop(title))

    def install(self, name):
        """A blank board with the package."""
        self.network.blank(name)
        self.run(name, "sudo apt install -y ./hyperweir_*.deb")

    def follow_the_guide(self):
        """Returns what was printed, and the commands. The boards have no ssh."""
        for name in "north", "south":
            self.network.blank(name)
        north, south = self.network.boards["north"], self.network.boards["south"]
        north.give_a_clone()
        printed, commands = "", []
        for (board,), text in (block for blocks in self.guide.values() for block in blocks):
            commands += text.splitlines()
            if text.startswith("scp dist/"):
                shutil.copy(north.home / "hyperweir/dist" / PACKAGE.name, south.home)
            else:
                printed += self.run(board, "cd hyperweir\n" * (board == "north") + text)
        self.sent = 1
        return printed, commands

    def send(self, count):
        password = "$(sudo cat /etc/hyperweir/credentials/sensor-zigbee2mqtt)"
        self.run(
            "north",
            "sudo apt install -y mosquitto-clients > /dev/null\n"
            f"password={password}\nfor n in $(seq {self.sent + 1} {self.sent + count}); do "
            "mosquitto_pub -p 1884 -u zigbee2mqtt -P $password -q 1 "
            '-t zigbee2mqtt/room$((n % 9))/d$n -m "{\\"n\\":$n}"; done',
        )
        self.sent += count

    def has_all(self):
        def count():
            done = self.network.boards["north"].run("hyperweir query")
            return not done.returncode and done.stdout.count('"payload"')

        wait_for(lambda: count() == self.sent, 60, count)

    def problem(self, text):
        status = self.network.boards["north"].run
        wait_for(lambda: text in status("hyperweir status").stdout, 90)
        print(status("hyperweir status").stdout)

    def stored(self, board):
        return int(self.run(board, f"sudo sh -c 'zcat -f {STORE}/*/*.jsonl*' | wc -l"))
