"""`setup`, `invite` and `join` where things go wrong, and a site that is set up by hand."""

import pytest

from hyperweir._setup.token import Token
from support import wait_for
from support.reader import sections

pytestmark = pytest.mark.timeout(900)
FILES = "sudo find /etc/hyperweir /etc/mosquitto ~/.config -type f -exec md5sum {} + 2>&1 || true"


def refuses(reader, board, command, cause):
    before = reader.run(board, FILES)
    done = reader.attempt(board, command)
    assert done.returncode and cause in done.stdout and "Traceback" not in done.stdout
    assert reader.run(board, FILES) == before


def answers(reader, board, net):
    wait_for(
        lambda: net in reader.attempt(board, f"hyperweir query {net} 2>&1 | grep vertex").stdout, 60
    )


def test_a_site_beside_a_broker_that_is_in_use(reader):
    for name in "north", "south":
        reader.install(name)
    reader.run("north", "sudo apt install -y mosquitto mosquitto-clients\nsleep 5")
    theirs = reader.run("north", "sudo find /etc/mosquitto -type f -exec md5sum {} +")
    setup = "sudo hyperweir setup --preset zigbee2mqtt --source-url mqtt://127.0.0.1"
    refuses(reader, "north", "hyperweir setup", "sudo hyperweir setup")
    refuses(reader, "north", f"{setup}:1", "nothing was changed")
    refuses(reader, "north", "sudo hyperweir invite south", "run `sudo hyperweir setup` first")
    for lines in 2, 5, 8:  # it is killed once it has written so many files
        killer = f"head -n {lines} > /dev/null; sudo systemctl kill -s KILL cut.scope || true"
        start = "sudo systemd-run -q --scope --collect -u cut python3 -u /usr/bin/"
        reader.attempt("north", f"{setup.replace('sudo ', start)} | ({killer})")
    reader.run("north", f"{setup}\nhyperweir status")
    reader.run("north", "echo '# mine' | sudo tee -a /etc/hyperweir/{hyperweir.toml,broker/acl}")
    before = reader.run("north", FILES)
    again = reader.run("north", setup)
    assert "wrote" not in again and "started" not in again and "queue_qos0_messages true" in again
    assert reader.run("north", FILES) == before
    assert reader.run("north", "sudo find /etc/mosquitto -type f -exec md5sum {} +") == theirs

    reader.run("north", f"sudo rm /etc/hyperweir/credentials/gateway\n{setup}")
    config = "/etc/hyperweir/hyperweir.toml"
    reader.run("north", f"sudo chown :hyperweir {config}\nsudo chmod 640 {config}")
    refuses(reader, "north", "sudo hyperweir invite north", "is taken")
    refuses(reader, "north", "sudo hyperweir invite south --parts 5", "nothing was changed")
    # Debian's broker queues nothing at QoS 0, so the gateway must stay connected.
    sensor = (
        "for n in $(seq 300); do echo {}; sleep 0.05; done | mosquitto_pub -t zigbee2mqtt/a/b -l"
    )
    both = f"({sensor}) &\nsleep 1\n{setup}\nsudo hyperweir invite south\nwait"
    assert "started" not in reader.run("north", both)
    wait_for(lambda: '"accepted": 300' in reader.run("north", "hyperweir status --json || true"))
    assert "started hyperweir" not in reader.run("north", "sudo hyperweir invite south")
    reader.run("north", "cd /etc/hyperweir; sudo grep '# mine' h*; sudo grep 'parts = 2' h*")
    good = reader.token
    token = Token.unpack(good)
    for wrong, cause in [
        (good[:-5], "cut short"),
        (token._replace(fingerprint="0" * 64).pack(), "another fingerprint"),
        (token._replace(receiver_password="wrong").pack(), "no longer takes this token"),
        (token._replace(hosts=("192.0.2.3",)).pack(), "cannot be reached"),
    ]:
        reader.token = wrong
        refuses(reader, "south", "sudo hyperweir join", cause)
    reader.token = good
    reader.run("south", "sudo apt install -y faketime")
    # Python's own sleep fails under libfaketime.
    program = "import select, time; time.sleep = lambda s: select.select([], [], [], s); "
    program += "assert time.time() < 1e6; import hyperweir.__main__ # hyperweir join"
    in_1970 = f"sudo DONT_FAKE_MONOTONIC=1 faketime 1970-01-02 python3 -c '{program}'"
    assert "is connected" in reader.run("south", f"{in_1970} join --host 192.0.2.1")
    again = reader.run("south", "sudo hyperweir join --host 192.0.2.1")
    assert "wrote" not in again and "started" not in again and "not a name" in again
    reader.run("south", "sudo hyperweir join --host north\ngrep //north: /etc/hyperweir/r*.toml")
    refuses(reader, "north", "sudo hyperweir invite south", "is taken")
    reader.install("west")
    refuses(reader, "west", "sudo hyperweir join", "is taken")

    reader.run("north", "mosquitto_pub -q 1 -t zigbee2mqtt/hall/door -m '{}'\nhyperweir status")
    answers(reader, "south", "group=hall")
    refuses(reader, "north", "sudo hyperweir retire south --url mqtt://127.0.0.1", "is named")
    reader.follow(reader.tasks["Show the site in Home Assistant"][1:])
    for topic in "homeassistant/#", "hyperweir/node/gateway/stats":
        reader.run("north", f"mosquitto_sub -t '{topic}' -C 1 -W 20")
    add_login = "sudo /usr/share/hyperweir/add-login home secret dashboard"
    refuses(reader, "north", add_login, "hyperweir invite NAME --role")
    assert reader.attempt("south", "echo 1 2 | hyperweir send -").returncode  # it may only ask
    for board in "north", "south":
        log = reader.run(board, "sudo journalctl")
        assert not any(secret in log for secret in (good, *token[1:3]))


def test_a_site_that_is_set_up_by_hand(reader):
    for name in "north", "south":
        reader.network.blank(name)
    for blocks in sections("docs/own-broker.md").values():
        assert "chown" not in reader.follow(blocks)
    refuses(reader, "north", "sudo hyperweir setup", "has been edited")
    reader.install("west")  # its gateway is put to use as the package brought it
    reader.run(
        "west", "sudo apt install -y mosquitto\nhyperweir status\necho 1 2 | hyperweir send -"
    )
    wait_for(lambda: '"accepted": 1' in reader.run("west", "hyperweir status --json || true"))
    refuses(reader, "west", "sudo hyperweir setup", "gateway is in use")
    reader.run("west", "hyperweir status")
    login = "-u zigbee2mqtt -P PASSWORD-zigbee2mqtt -q 1 -V 5"
    assert not reader.run("north", f"mosquitto_pub {login} -t homeassistant/light/x/config -m 1")
    listen = "mosquitto_sub -u me -P PASSWORD-me -t 'hyperweir/node/+/rejected' -C 1 -W 20"
    publish = f"mosquitto_pub {login} -t zigbee2mqtt/hall/door -m"
    assert "bad_json" in reader.run("north", f"(sleep 2; {publish} '{{\"a\":') & {listen}")
    reader.run("north", f"{publish} '{{}}'")
    answers(reader, "south", "group=hall")
