"""The yardstick: a bare paho relay that stores nothing. `relay.py PORT`."""

import socket
import sys
import zlib

import paho.mqtt.client as mqtt


def connected(client, *_):
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("hyperweir/in/#", 1)


def pass_on(client, _data, message):
    for line in message.payload.splitlines():
        if line[:1] == b"{":  # an uplink, which is passed on without being parsed
            part = zlib.crc32(line.partition(b'"devEUI"')[2][:20]) % 32
            client.publish(f"hyperweir/part/{part}", line, qos=1)
            continue
        vertex = int(line.split(None, 1)[0])
        client.publish(f"hyperweir/part/{vertex % 32}", b'{"vertex":%d}' % vertex, qos=1)


if __name__ == "__main__":
    relay = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "relay")
    relay.on_connect, relay.on_message = connected, pass_on
    relay.on_subscribe = lambda *_: print("ready", flush=True)
    relay.max_inflight_messages = 0
    relay.connect("127.0.0.1", int(sys.argv[1]))
    relay.loop_forever()
