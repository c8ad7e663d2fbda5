"""Each ready config, on messages written here in the shape that its project documents."""

import json
import tomllib

import pytest

from support import cli, wait_for

pytestmark = pytest.mark.usefixtures("slow")

TTS = {
    "end_device_ids": {"device_id": "tank-4", "application_ids": {"application_id": "farm"}},
    "uplink_message": {
        "rx_metadata": [
            {"gateway_ids": {"gateway_id": "barn"}, "rssi": -91},
            {
                "gateway_ids": {"gateway_id": "packetbroker"},
                "packet_broker": {"forwarder_gateway_eui": "B8"},
            },
            {"gateway_ids": {"gateway_id": "mast"}, "snr": 7.25},
        ]
    },
}
# A topic, a message, and the vertex and nets that it gives: None if it is to be passed over.
CASES = {
    "the-things-stack": [
        ("v3/farm@ttn/devices/tank-4/join", "{}", None),
        (
            "v3/farm@ttn/devices/tank-4/up",
            json.dumps(TTS, indent=2),
            ("farm/tank-4", ["gateway=barn", "gateway=mast", "roaming=B8"]),
        ),
        (
            "v3/farm@ttn/devices/b/up",
            '{"end_device_ids":{"device_id":"tank-4","application_ids":{"application_id":"yard"}}}',
            ("yard/tank-4", []),
        ),
    ],
    "rtl_433": [
        (
            "rtl_433/pi/events",
            '{"model":"Nexus-TH","id":9,"channel":1,"temperature_C":21.50}',
            ("Nexus-TH/9/1", ["model=Nexus-TH", "channel=1"]),
        ),
        (
            "rtl_433/1/events",
            '{"model":"A/B","id":"0a1f"}',
            ("A%2FB/0a1f/", ["model=A/B"]),
        ),
        (
            "rtl_433/1/events",
            '{"model":"Bell","channel":1}',
            ("Bell//1", ["model=Bell", "channel=1"]),
        ),
    ],
    "openmqttgateway": [
        ("home/hall/LWT", "online", None),
        (
            "home/hall/BTtoMQTT/A4C1380012AB",
            '{"id":"A4:C1:38:00:12:AB","rssi":-70}',
            ("A4:C1:38:00:12:AB", ["gateway=hall"]),
        ),
    ],
    "zigbee2mqtt": [
        ("zigbee2mqtt/bridge/state", '{"state":"online"}', None),
        ("zigbee2mqtt/up/bath/fan/availability", "online", None),
        ("zigbee2mqtt/lamp/set", '{"state":"ON"}', None),
        ("zigbee2mqtt/a/b/c/d/availability", '{"state":"online"}', None),
        ("zigbee2mqtt/a/b/c/d/e/set/state", '{"state":"ON"}', None),
        ("zigbee2mqtt/a/b/c/d/get", '{"state":""}', None),
        ("zigbee2mqtt/a/b/c/settee", '{"state":"ON"}', ("a/b/c/settee", ["group=a/b/c"])),
        (
            "zigbee2mqtt/up/bath/fan",
            '{"state":"ON","linkquality":87}',
            ("up/bath/fan", ["group=up/bath"]),
        ),
        ("zigbee2mqtt/lamp", '{"state":"OFF","linkquality":9}', ("lamp", ["group=state"])),
    ],
    "chirpstack-3": [
        ("application/1/device/aa/event/join", "{}", None),
        (
            "application/1/device/aa/event/up",
            '{"devEUI":"aa","rxInfo":[{"gatewayID":"01"},{"gatewayID":"02"}]}',
            ("aa", ["gateway=01", "gateway=02"]),
        ),
    ],
    "chirpstack-4": [
        (
            "application/x/device/aa/event/up",
            '{"deviceInfo":{"devEui":"aa"},"rxInfo":[{"gatewayId":"01"}]}',
            ("aa", ["gateway=01"]),
        )
    ],
    "helium": [
        ("helium/u/rx", '{"dev_eui":"aa","hotspots":[{"id":"11x"}]}', ("aa", ["hotspot=11x"]))
    ],
    "tasmota": [
        ("tele/shed/LWT", "Online", None),
        (
            "tele/shed/SENSOR",
            '{"Time":"nan","DHT11":{"Temperature":nan},"DS18B20-1":{"Temperature":3.5}}',
            ("shed", ["sensor=DHT11", "sensor=DS18B20-1"]),
        ),
    ],
}


def preset(name):
    config = tomllib.loads(cli("preset", name).stdout)
    is_roaming = "gateway" in str(config["source"][0]["nets"]) or name == "helium"
    assert config["partition"]["repeat"] == ("gather" if is_roaming else "follow")
    (source,) = config["source"]
    return source


@pytest.mark.parametrize("name", CASES)
def test_mqtt_presets(lab, broker, client, name):
    lab.daemon(broker, source=[{**preset(name), "url": broker.url}]).start()
    for topic, message, _ in CASES[name]:
        client.publish(message, topic=topic)
    expected = {record[0]: (record[1], message) for _, message, record in CASES[name] if record}
    client.expect(expected)
    assert {r["vertex"]: r["nets"] for r in client.records()} == {
        v: e[0] for v, e in expected.items()
    }
    for _, message in expected.values():
        verbatim = message.replace("\n", " ").replace(":nan", ":null")
        assert f'"payload":{verbatim},"topic":'.encode() in b"".join(client.raw)
    assert client.stats(lambda s: s["records"]["accepted"] == len(expected))["rejects"] == {}


def test_arduino_csv(lab, broker, client):
    pty = lab.pty().plug()
    lab.daemon(broker, source=[{**preset("arduino-csv"), "port": pty.link}]).start()
    pty.write('millis,sensor,room,value\r\nSetup done\r\n1000,3,3,21.50\r\n2000; 4; "a;b"; 0,5\r\n')
    client.expect([0, 1])
    records = sorted(client.records(), key=lambda record: record["vertex"])
    assert [record["nets"] for record in records] == [
        ["sensor=3", "room=3"],
        ["sensor=4", "room=a;b"],
    ]
    assert records[0]["payload"] == {"millis": "1000", "sensor": "3", "room": "3", "value": "21.50"}
    client.stats(lambda s: s["rejects"] == {"bad_text": 1})


@pytest.mark.parametrize(
    ("name", "sample", "topic", "status", "shown"),
    [
        (
            "the-things-stack",
            json.dumps(TTS),
            None,
            0,
            'vertex "farm/tank-4"  nets ["gateway=barn", "gateway=mast", "roaming=B8"]  received "',
        ),
        ("the-things-stack", "{}", None, 2, "no vertex at end_device_ids."),
        ("the-things-stack", '{"a": nan}', None, 2, "nan and inf are not JSON"),
        ("zigbee2mqtt", "{}", "zigbee2mqtt/bridge/x", 0, "the topic is excluded"),
        ("zigbee2mqtt", "OFF", "zigbee2mqtt/led/state", 0, "ignored: it is a bare value"),
        ("zigbee2mqtt", '{"a":', "zigbee2mqtt/x", 2, "refused (bad_json)"),
        (
            "zigbee2mqtt",
            '{"a":1}',
            "zigbee2mqtt/up/led/l1",
            0,
            'vertex "up/led"  nets ["group=up"]',
        ),
        ("zigbee2mqtt", '{"a":1}', "zigbee2mqtt/l1", 0, 'topic "zigbee2mqtt/l1"'),
        (
            "sparkplug",
            "\x08\x01\0",
            "spBv1.0/g/DDATA/n/d",
            0,
            '"g/n"  nets ["group=g", "node=n", "device=d"]',
        ),
        ("sparkplug", "\x08\0", "spBv1.0/g/NBIRTH/n", 0, 'vertex "g/n"'),
        ("rtl_433", '{"model":"SCMplus","EndpointID":11110001}', None, 0, '"SCMplus/11110001/"'),
        *[
            (name, json.dumps(sample), None, 0, 'measured "2026-05-02T10:00:00.250000Z"')
            for name, sample in [
                ("the-things-stack", {**TTS, "received_at": "2026-05-02T10:00:00.250000123Z"}),
                ("helium", {"dev_eui": "a", "reported_at": 1777716000250}),
                ("chirpstack-3", {"devEUI": "a", "publishedAt": "2026-05-02T10:00:00.25Z"}),
                (
                    "chirpstack-4",
                    {"deviceInfo": {"devEui": "a"}, "time": "2026-05-02T10:00:00.250+00:00"},
                ),
                ("rtl_433", {"model": "M", "time": "2026-05-02T12:00:00.250000+0200"}),
                ("zigbee2mqtt", {"last_seen": "2026-05-02T10:00:00.250Z"}),
            ]
        ],
        ("rtl_433", '{"model":"M","sensor_id":7}', None, 0, 'vertex "M/7/"'),
        *[
            ("tasmota", sample, f"tele/{topic}", 0, f'vertex "{vertex}"  nets ["sensor=Power"]')
            for sample, topic, vertex in [
                ('{"ZbReceived":{"0x4701":{"Power":true}}}', "zb/SENSOR", "0x4701"),
                ('{"0x4701":{"Power":1}}', "zb/4701/SENSOR", "0x4701"),
                ('{"Lamp":{"Device":"0x4701","Power":1}}', "zb/Lamp/ZbReceived", "0x4701"),
                ('{"Time":"t","ZbReceived":{"Device":"0x4701","Power":1}}', "zb/SENSOR", "0x4701"),
                ('{"ZbReceived":{"Power":1}}', "zb/5301/SENSOR", "zb/5301"),
                ('{"Device":"0x4701","Power":1}', "zb/4701/SENSOR", "0x4701"),
            ]
        ],
        (
            "tasmota",
            '{"ZbReceived":{"0x1A":{"Device":"0x1A","Humidity":5,"Endpoint":1}}}',
            "tele/bridge/SENSOR",
            0,
            'vertex "0x1A"  nets ["sensor=Humidity"]',
        ),
        ("arduino-csv", "1,2,3,4", None, 0, 'nets ["sensor=2", "room=3"]'),
        ("arduino-csv", "1,2,3,4", None, 0, 'source "arduino"'),
    ],
)
def test_check_shows_how_a_sample_is_read(tmp_path, name, sample, topic, status, shown):
    (tmp_path / "c.toml").write_text(cli("preset", name).stdout)
    more = ["--topic", topic] if topic else []
    done = cli("check", "-c", tmp_path / "c.toml", "--sample", "-", *more, input=sample.encode())
    assert done.returncode == status and shown in done.stdout


def test_a_sparkplug_node_stays_whole_on_one_part(lab, broker, client):
    config = tomllib.loads(cli("preset", "sparkplug").stdout)
    lab.daemon(broker, source=config["source"], partition=config["partition"]).start()
    topics = [f"spBv1.0/g/NBIRTH/n{node}" for node in range(4)]
    # One node sends nearly all, which would make `follow` move a node.
    topics += [f"spBv1.0/g/DDATA/n{(i % 40 < 3) * (i % 4)}/d{i % 7}" for i in range(900)]
    for topic in topics:
        client.publish(b"\x08\0", topic=topic)
    wait_for(lambda: len(client.records()) == len(topics))
    messages = [json.loads(raw) for raw in client.raw]
    places = {(r["topic"].split("/")[3], m["part"]) for m in messages for r in m["records"]}
    assert len(places) == 4
