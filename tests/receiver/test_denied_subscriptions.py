"""A broker may deny a subscription for good, or only while its cluster elects a leader."""

import re

import pytest

from hyperweir import Receiver
from hyperweir._errors import ServiceError
from support import wait_for


def denying(data):
    return re.sub(rb"(?s)(\x90\x03..)\x01", b"\\1\x80", data)  # in a SUBACK of MQTT 3.1.1


def test_a_denial_at_the_start_is_an_error(lab, broker):
    proxy = lab.proxy(broker)
    proxy.to_client = denying
    with (
        pytest.raises(ServiceError, match="denies subscriptions under 'hyperweir'"),
        Receiver(proxy.url, protocol="3.1.1") as receiver,
    ):
        wait_for(lambda: receiver.poll(0.02))


def test_what_was_once_granted_is_asked_for_again(lab, broker, caplog):
    proxy = lab.proxy(broker)
    with Receiver(proxy.url, protocol="3.1.1") as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        proxy.to_client = denying
        proxy.cut()
        wait_for(lambda: not receiver.poll(0.02) and "denies subscriptions" in caplog.text)
        assert not receiver.subscribed
        proxy.to_client = bytes
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
