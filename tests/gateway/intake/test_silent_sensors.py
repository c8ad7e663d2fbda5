"""Sensors that say nothing, end no line, or begin again."""

import json
import os
import shutil
import termios
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperweir._gateway.intake.sources.lines import LineFramer
from hyperweir._gateway.intake.sources.sharing import why_denied
from support import cli, wait_for
from support.daemon import serial_source

pytestmark = pytest.mark.usefixtures("slow")


def test_a_pause_ends_a_line_for_a_sensor_that_sends_no_line_end(lab, broker, client):
    pty = lab.pty().plug()
    source = serial_source(pty, line_end="pause", vertex="id", nets="room")
    lab.daemon(broker, source=[source]).start()
    for n in range(4):
        pty.write(json.dumps({"id": f"t{n}", "room": "shed"}))
        wait_for(lambda n=n: f"t{n}" in client.vertices)
    assert client.stats(lambda s: s["records"]["accepted"] == 4)["rejects"] == {}


def test_a_pause_makes_no_record_of_a_line_that_was_under_way(lab, broker, client):
    pty = lab.pty().plug()
    pty.write("17 2")
    lab.daemon(broker, source=[serial_source(pty, line_end="pause", line_timeout="2s")]).start()
    pty.write("3 4 5")
    client.stats(lambda s: s["rejects"] == {"fragment": 1})
    pty.write("\n8 9")
    client.expect([8])


@given(st.lists(st.sampled_from(["head", "tail", "pause", "theft", "too long"]), max_size=8))
def test_a_line_that_a_pause_ends_began_after_a_pause(steps):
    framer = LineFramer(20, checksum=False)
    since_pause = []
    for step in [*steps, "pause"]:
        if step == "pause":
            whole = "".join(since_pause).encode()
            is_whole = len(whole) <= 20 and b"theft" not in whole
            assert framer.end_line().strip() == (whole if is_whole else b"")
            since_pause = []
            continue
        since_pause.append(step * (3 if step == "too long" else 1))
        if step == "theft":
            framer.abandon("stolen")
            framer.distrust("stolen")
        else:
            assert not framer.feed(since_pause[-1].encode())


def test_bytes_are_unended_from_the_first_one_after_a_line_end():
    now = 1.0
    framer = LineFramer(200, checksum=False, clock=lambda: now)
    framer.feed(b"1 2\n3")
    now = 2.0
    framer.time_out()
    framer.feed(b" 4")
    assert framer.unended_since == 1.0
    framer.feed(b"\n5")
    assert framer.unended_since == 2.0
    framer.feed(b" 6\r\n\0")
    assert framer.unended_since > 1e9


def test_bytes_that_make_no_line_for_a_minute_are_a_problem(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)]).start()
    pty.write('{"nets":[1]}')
    time.sleep(45)
    stats = client.stats(lambda s: pty.write('{"nets":[1]}') or not s["healthy"])
    assert ['line_end = "pause"' in problem for problem in stats["problems"]] == [True]
    daemon.expect_log("no line for a minute")
    pty.write("\n")
    client.stats(lambda s: s["healthy"])


def test_a_topic_that_has_had_no_message_gets_a_note(lab, broker, client):
    def is_noted(stats):
        return any("'hyperweir/in/#'" in note and "ACL" in note for note in stats["notes"])

    lab.daemon(broker).start()
    assert client.stats(is_noted)["healthy"]
    client.publish("1 2")
    client.stats(lambda s: not is_noted(s))


def test_closing_the_port_leaves_dtr_up(lab, broker):
    pty = lab.pty().plug()
    settings = termios.tcgetattr(pty.device)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(pty.device, termios.TCSANOW, settings)
    lab.daemon(broker, source=[serial_source(pty)]).start().terminate()
    assert not termios.tcgetattr(pty.device)[2] & termios.HUPCL


def test_ids_that_begin_again_are_a_problem_and_the_recipes_ids_do_not(lab, broker, client):
    pty = lab.pty().plug()
    source = serial_source(pty, ack=True, ids="any")
    lab.daemon(broker, source=[source], partition={"parts": 2, "repeat": "drop"}).start()
    for _ in range(2):
        pty.send_acknowledged([f"{n} 3 4" for n in range(30)])
    stats = client.stats(lambda s: s["records"]["repeats_dropped"] == 30)
    assert ['repeat = "drop"' in problem for problem in stats["problems"]] == [True]
    for boot in range(2):
        pty.send_acknowledged([f"shed-{boot}-{n} 3 4" for n in range(30) for _ in range(2)])
    assert client.stats(lambda s: s["records"]["accepted"] == 90)["healthy"]


def test_a_baud_rate_that_another_program_has_changed_is_set_back(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty, baud=9600)]).start()
    pty.write("1 2\n33 4")
    client.expect([1])
    settings = termios.tcgetattr(pty.device)
    termios.tcsetattr(
        pty.device, termios.TCSANOW, [*settings[:4], *[termios.B300] * 2, settings[6]]
    )
    daemon.expect_log("changed the port's settings")
    assert termios.tcgetattr(pty.device) == settings
    client.stats(lambda s: s["rejects"].get("fragment"))
    pty.write("4 55\n6 7\n")
    client.expect([1, 6])


def test_a_host_and_port_is_no_device(lab, broker):
    daemon = lab.daemon(broker, source=[{"type": "serial", "port": "192.0.2.7:23"}])
    assert "socat" in cli("check", "-c", daemon.path).stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="it gives a device away")
@pytest.mark.parametrize(("group", "advice"), [("tty", "serial console"), ("dialout", "dialout")])
def test_a_denied_port_is_explained_by_its_owner(lab, group, advice):
    pty = lab.pty().plug()
    shutil.chown(pty.link, "root", group)
    assert advice in why_denied(str(pty.link))
    assert ("dialout" in why_denied(str(pty.link))) == (group == "dialout")
