"""Which MQTT is spoken, and how a WebSocket ends."""

import socket

import pytest

from hyperweir._mqtt.dialect import Dialect
from hyperweir._mqtt.network import _Socket
from hyperweir._mqtt.websocket import Frames


def settles_on(accepts, hang_ups_first):
    dialect = Dialect("auto", has_will=True)
    for _ in range(hang_ups_first):
        dialect.unanswered()
    for _ in range(10):
        offer = dialect.offer
        if not accepts(offer):
            dialect.unanswered()
        elif dialect.accepted():
            return offer
    raise AssertionError("it never connects")


@pytest.mark.parametrize("hang_ups", range(8))
def test_a_broker_that_comes_late_behind_a_forwarder_gets_the_best_that_it_takes(hang_ups):
    assert settles_on(lambda _: True, hang_ups) == (True, True)
    assert settles_on(lambda offer: not offer.version5, hang_ups) == (False, True)
    assert settles_on(lambda offer: not offer.retain_will, hang_ups) == (False, False)


def unmasked(frame):
    return frame[0], bytes(byte ^ frame[2 + i % 4] for i, byte in enumerate(frame[6:]))


def test_a_websockets_close_is_answered_and_sent():
    for from_server, status in ((True, 1001), (False, 1000)):
        ours, server = socket.socketpair()
        frames = Frames(_Socket(ours, ()))
        if from_server:
            server.sendall(b"\x82\x02hi\x88\x02" + status.to_bytes(2))
            assert frames.read() == b"hi" and frames.has_input()
            with pytest.raises(ConnectionError):
                frames.read()
        frames.close()
        with server:
            assert unmasked(server.recv(100)) == (0x88, status.to_bytes(2))
