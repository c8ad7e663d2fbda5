"""Serial ports with a second reader, boot noise, an echo, or a twin."""

import os
import pwd
import select
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperweir._gateway.intake.sources.lines import LineFramer
from hyperweir._gateway.intake.sources.sharing import unlock_ptys
from support import cli, wait_for
from support.daemon import serial_source

pytestmark = pytest.mark.usefixtures("slow")

NOISE = bytes.fromhex("726c006c9c9e7c008c6ce07c030c8c0c6cec0c627c8e8203ec12927292628c0c6e9ce2ec")
BANNERS = (
    b"\r\n ets Jan  8 2013,rst cause:2, boot mode:(3,6)\r\n\r\nload 0x4010f000, len 3460, room 16 "
    b"\r\ntail 4\r\nchksum 0xcc\r\nv00042280\r\n~ld\r\n"
    b"rst:0x5 (DEEPSLEEP_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)\r\nmode:DIO, clock div:1\r\n"
)
READER = """
import os, select, sys
port = os.open(sys.argv[1], os.O_RDONLY | os.O_NOCTTY)
print(flush=True)
while select.select([port], [], []):
    os.read(port, 3)
"""
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="it acts as two users")


def nobody_can_open(pty):
    os.fchmod(pty.device, 0o666)
    command = ["sh", "-c", f": < {os.ttyname(pty.device)}"]
    nobody = pwd.getpwnam("nobody").pw_uid
    return subprocess.run(command, user=nobody, capture_output=True).returncode == 0


@as_root
def test_a_second_open_fails_until_the_daemon_has_gone(lab, broker):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)]).start()
    assert not nobody_can_open(pty)
    daemon.terminate()
    assert nobody_can_open(pty)
    daemon.start().stop()
    unlock_ptys(str(pty.link))
    assert nobody_can_open(pty)


@pytest.mark.parametrize("is_first", [True, pytest.param(False, marks=as_root)])
def test_another_reader_is_named_and_forges_no_record(lab, broker, client, is_first):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)])
    if not is_first:
        daemon.start()
    command = [sys.executable, "-c", READER, pty.link]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as other:
        try:
            other.stdout.readline()
            if is_first:
                daemon.start()
            client.stats(lambda s: any(f"process {other.pid}" in line for line in s["problems"]))
            for vertex in range(1000, 1200):
                pty.write(f"{vertex} 111 222\n")
                time.sleep(0.005)
        finally:
            other.kill()
    wait_for(lambda: pty.write("9999 111 222\n") or 9999 in client.vertices)
    assert all(r["vertex"] >= 1000 and r["nets"] == [111, 222] for r in client.records())
    client.stats(lambda s: not s["sources"]["tty"]["clash"])


@pytest.mark.parametrize(
    "keys", [{}, {"columns": ["id", "a", "b", "c"], "vertex": "id", "nets": "a"}]
)
def test_a_board_that_wakes_with_noise_keeps_its_readings(lab, broker, client, keys):
    pty = lab.pty().plug()
    keys = keys and {"format": "csv", **keys}
    lab.daemon(broker, source=[serial_source(pty, line_timeout=0.05, **keys)]).start()
    for n in range(12):
        pty.write(BANNERS + NOISE)
        client.stats(lambda s, n=n: s["rejects"] == {"noise": 2 * n + 2})
        pty.write(f"v{n},1,2,3\r\n" if keys else f'{{"vertex":"v{n}","nets":[1]}}\r\n')
        wait_for(lambda n=n: f"v{n}" in client.vertices)
    assert len(client.vertices) == 12 and client.stats()["healthy"]


def test_a_short_pause_after_noise_is_enough(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[serial_source(pty)]).start()
    pty.write(BANNERS + NOISE)
    client.stats(lambda s: s["rejects"] == {"noise": 1})
    time.sleep(0.3)  # this is the sensor's pause
    pty.write("7 8\n")
    client.expect([7])


def test_an_id_with_control_bytes_is_noise(lab, broker, client):
    pty = lab.pty().plug()
    keys = {"format": "csv", "columns": ["id", "room"], "vertex": "id", "nets": "room"}
    lab.daemon(broker, source=[serial_source(pty, encoding="latin-1", **keys)]).start()
    pty.write(b"\x03shed,a\nshed,\x9ca\nshed,k\xfcche\n")
    client.stats(lambda s: s["rejects"] == {"noise": 2})
    client.expect(["shed"])
    assert [record["nets"] for record in client.records()] == [["room=küche"]]


@given(
    st.sampled_from([b"7 12 34 56", b"shed,attic,21.5", b'{"a":{"vertex":1,"nets":[]}}']),
    st.integers(1, 9),
    st.sampled_from([b"%b" + NOISE, NOISE + b"%b", b"%b\xff", b"\xff%b"]),
)
def test_a_pause_never_turns_the_tail_of_a_line_into_a_line(line, cut, around):
    if line[0] in b"s{" and cut <= 2 and around.startswith(b"%b"):
        cut = 3  # two letters before noise cannot be told from noise
    framer = LineFramer(200, checksum=False)
    framer.feed(around % line[:cut])
    framer.drop_noise(line[cut:])
    assert framer.feed(line[cut:] + b"\n").strip() != line[cut:].strip()


def test_our_own_answers_are_not_answered(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[serial_source(pty, ack=True)]).start()
    heard = b""
    for line, answer in [("1 2", b"ACK 1\n"), ("bad", b"NAK\n"), ("3 4", b"ACK 3\n")] * 2:
        pty.write(line + "\n")
        while not heard.endswith(answer):
            assert select.select([pty.master], [], [], 30)[0]
            heard += (data := os.read(pty.master, 4096))
            pty.write(data)
    assert heard == b"ACK 1\nNAK\nACK 3\n" * 2


def test_a_pattern_that_matches_two_ports_names_the_other(lab, broker, client):
    first, second = lab.pty("[usb]0").plug(), lab.pty("[usb]1").plug()
    source = serial_source(first, port=str(lab.directory / "[usb]*"))
    daemon = lab.daemon(broker, source=[source]).start()
    daemon.expect_log(f"reading {first.link}")
    client.stats(lambda s: any(str(second.link) in note for note in s["notes"]))
    assert str(second.link) in cli("check", "-c", daemon.path).stdout
    daemon.configure(source=[serial_source(first, port="socket://127.0.0.1:7000")])
    assert "socat" in cli("check", "-c", daemon.path).stderr


def test_nmea_sentences_with_a_bang_or_a_tag_block():
    framer = LineFramer(200, checksum=True)
    sentence = b"$WIMWV,044,R,7.0,N,A,*16\r\n"
    good = b"!AIVDM,1,1,,B,13aG?P0P00<1,0*03\r\n\\c:1798100000*5F\\" + sentence
    assert framer.feed(good + b"\\c:1798100001*5F\\" + sentence).splitlines() == [
        b"AIVDM,1,1,,B,13aG?P0P00<1,0",
        b"WIMWV,044,R,7.0,N,A,",
    ]
    assert [fault.cause for fault in framer.faults] == ["the checksum is wrong"]


def test_no_answer_goes_out_while_its_echo_could_end_a_skipped_line():
    framer = LineFramer(200, checksum=False, ack=True)
    framer.feed(b"1 2\nACK 1\n4 5 6\n77 12")
    framer.time_out()
    assert not framer.may_answer
    assert not framer.feed(b"3 45 6\n").strip() and framer.may_answer


def test_a_reading_may_follow_its_noise_after_any_time():
    framer = LineFramer(200, checksum=False)
    framer.feed(NOISE + b"l")
    framer.time_out()
    framer.drop_noise(line := b'{"nets":[]}\n')
    assert framer.feed(line) == line
