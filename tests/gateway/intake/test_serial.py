import fcntl
import os
import select
import signal
import termios
import time
from functools import reduce
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from hyperweir._config import parse
from hyperweir._gateway.intake.sources.lines import LineFramer
from hyperweir._gateway.intake.sources.port import PortReader
from support import wait_for
from support.daemon import serial_source, stream


def checked(text):
    return f"${text}*{reduce(lambda a, b: a ^ b, text.encode()):02X}\r\n"


def port_is(client, state):
    return client.stats(lambda s: s["sources"]["tty"]["state"] == state)


@given(st.lists(st.integers(0, 60)), st.booleans())
def test_framing_does_not_depend_on_how_bytes_arrive(cuts, distrust):
    data = b"3 4\r\n7 12 34\n" + b"9" * 30 + b" 1\n8 1\r5 6"
    framer = LineFramer(20, checksum=False)
    if distrust:
        framer.distrust("unsure")
    pieces = [data[a:b] for a, b in pairwise([0, *sorted(cuts), len(data)])]
    lines = [line for line in b"".join(map(framer.feed, pieces)).splitlines() if line]
    # A long line that came whole is left for the scanner to refuse; its tail alone never passes.
    assert [line for line in lines if len(line) != 32] == [b"3 4", b"7 12 34", b"8 1"][distrust:]


def test_half_lines_and_boot_noise(lab, broker, client):
    pty = lab.pty().plug()
    pty.write("1 2\n7 12")  # under way before the port is opened
    lab.daemon(broker, source=[serial_source(pty, line_timeout="1h", stamp=False)]).start()
    pty.write(b" 34 56\n\x00\xfe\xffets Jun  8 2016\r\nrst:0x1 (POWERON)\r\n[boot] 1 2\r\n10 1")
    client.stats(lambda s: s["records"]["rejected"] == 5)  # so the half line has been read too
    pty.write("1 12\r\n")
    client.expect([10])
    assert client.records() == [{"vertex": 10, "nets": [11, 12]}]


def test_a_line_that_stalls_is_dropped_with_its_tail(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[serial_source(pty, line_timeout="0.2s", stamp=False)]).start()
    pty.write("20 2")
    client.stats(lambda s: s["rejects"] == {"fragment": 1})
    pty.write("21 22\n30 3\n")
    client.expect([30])
    assert client.records() == [{"vertex": 30, "nets": [3]}]


def test_a_sensor_that_is_talking_when_the_port_opens(lab, broker, client):
    pty = lab.pty()
    lab.daemon(broker, source=[serial_source(pty)]).start()
    pty.plug()
    for vertex in range(1000, 1060):
        for byte in f"{vertex} 11 22\n":
            pty.write(byte)
            time.sleep(0.003)
    client.expect([1059])
    assert all(r["vertex"] >= 1000 and r["nets"] == [11, 22] for r in client.records())


def test_missing_busy_unplugged_and_back_under_another_name(lab, broker, client):
    pty, spare = lab.pty("usb0"), lab.pty("usb1")
    source = serial_source(pty, port=str(lab.directory / "usb*"))
    daemon = lab.daemon(broker, source=[source]).start()
    assert not port_is(client, "missing")["healthy"]
    daemon.process.send_signal(signal.SIGSTOP)
    fcntl.flock(pty.plug().device, fcntl.LOCK_EX)
    daemon.process.send_signal(signal.SIGCONT)
    port_is(client, "busy")
    fcntl.flock(pty.device, fcntl.LOCK_UN)
    port_is(client, "up")
    pty.write("1 2\n3 4")
    client.expect([1])
    spare.plug()
    pty.stop()
    client.stats(lambda s: s["rejects"] == {"fragment": 1})
    daemon.expect_log("reading", count=2)
    spare.write("5 6\n")
    client.expect([5])
    assert client.vertices == {1, 5}


def test_sigterm_takes_the_lines_that_the_kernel_holds(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)]).start()
    daemon.process.send_signal(signal.SIGSTOP)
    pty.write_lines(stream(100))
    daemon.process.terminate()
    daemon.process.send_signal(signal.SIGCONT)
    assert daemon.process.wait(30) == 0
    client.expect(range(100))


def test_checksums_and_acknowledgements(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[serial_source(pty, checksum=True, ack=True)]).start()
    pty.write(checked("1 2") + checked("3 4").replace("4*", "5*") + "6 7\n" + checked("bad"))
    pty.write(checked('{"vertex":"a","nets":[]}')[1:].lower())
    client.expect([1, "a"])
    replies = b""
    while replies.count(b"\n") < 3:
        replies += os.read(pty.master, 100)
    assert replies == b"ACK 1\nNAK\nACK a\n"
    client.stats(lambda s: s["rejects"] == {"checksum": 2, "bad_text": 1})


def test_a_sensor_that_resends_loses_nothing_to_kills(lab, broker, client):
    pty = lab.pty().plug()
    source = [serial_source(pty, checksum=True, ack=True)]
    daemon = lab.daemon(broker, partition={"repeat": "drop"}, source=source).start()
    for vertex, line in enumerate(stream(300)):
        replies, kill = b"", vertex % 100 == 50
        while f"ACK {vertex}\n".encode() not in replies:
            pty.write(checked(line))
            if kill:
                daemon.stop()
                daemon.start(wait=(kill := False))
            if select.select([pty.master], [], [], 0.5)[0]:
                replies += os.read(pty.master, 4096)
    client.expect(range(300))
    assert len(client.parts()) == len(client.by_place) == 300


def test_what_is_dropped_while_the_spool_is_full_is_counted(lab):
    broker, pty = lab.broker(start=False), lab.pty().plug()
    daemon = lab.daemon(broker, spool={"max_size": "256KiB"}, source=[serial_source(pty)]).start()
    lines = stream(30_000)
    pty.write_lines(lines)
    daemon.process.send_signal(signal.SIGSTOP)
    client = lab.client(broker.start())
    daemon.process.send_signal(signal.SIGCONT)
    stats = client.stats(
        lambda s: s["records"]["published"] + s["rejects"].get("overflow", 0) == 30_000
    )
    dropped = stats["sources"]["tty"]["dropped_lines"]
    wait_for(lambda: len(client.vertices) == 30_000 - dropped)
    assert dropped > 0
    assert all(
        " ".join(map(str, [r["vertex"], *r["nets"]])) == lines[r["vertex"]]
        for r in client.records()
    )


def test_a_silent_source_is_a_problem_and_its_port_is_opened_again(lab, broker, client):
    pty, mqtt = lab.pty().plug(), {"type": "mqtt", "topic": "in", "silence": "1s"}
    daemon = lab.daemon(broker, source=[serial_source(pty, silence="1s"), mqtt]).start()
    stats = client.stats(lambda s: len(s["problems"]) == 2)
    assert stats["problems"] in (
        ["source tty is silent", "source in is silent"][::way] for way in (1, -1)
    )
    daemon.expect_log("opening it again")

    def talk():
        pty.write("1 2\n"), client.publish("3 4", topic="in")
        return client.stats()["healthy"]

    wait_for(talk)


def test_the_framing_of_a_smart_meter_is_set(lab, monkeypatch):
    pty = lab.pty().plug()
    source = serial_source(pty, data_bits=7, parity="even", stop_bits=2)
    (parsed,) = parse({"partition": {"parts": 1}, "source": source}).source
    monkeypatch.setattr(termios, "tcsetattr", lambda _fd, _when, new: asked.append(new[2]))
    asked = []  # a pty takes no parity, so this is what the kernel is asked for
    PortReader(parsed, 100, time.monotonic, lambda: None)._open().close()
    mask = termios.CSIZE | termios.PARENB | termios.PARODD | termios.CSTOPB
    assert asked[0] & mask == termios.CS7 | termios.PARENB | termios.CSTOPB


def test_a_source_that_is_nearly_all_rejected_is_not_healthy(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[serial_source(pty)]).start()
    pty.write("garbage\n" * 30)
    assert "rejected" in client.stats(lambda s: not s["healthy"])["problems"][0]
    pty.write('{"nets":[]}\n' * 5)
    assert client.stats(lambda s: s["healthy"])["sources"]["tty"]["without_nets"] == 5


@given(st.lists(st.integers(0, 40)))
def test_a_byte_with_bad_parity_costs_its_line(cuts):
    data = b"1 2\n3 \xff\x004\n5 \xff\xff\n6\xff\x00\n 7\n8 9\n"
    framer = LineFramer(20, checksum=False, parity=True)
    pieces = [data[a:b] for a, b in pairwise([0, *sorted(cuts), len(data)])]
    lines = [line for line in b"".join(map(framer.feed, pieces)).split(b"\n") if line]
    assert lines == [b"1 2", b"5 \xff", b"8 9"]
    assert [fault.reason for fault in framer.faults] == ["parity", "parity"]


def test_7e1_on_a_pty_opens_again_and_checks_parity(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty, data_bits=7, parity="even")])
    for vertex in (1, 2):
        daemon.start()
        assert termios.tcgetattr(pty.device)[0] & termios.INPCK
        pty.write(f"{vertex} 5\n")
        client.expect([vertex])
        daemon.terminate()
