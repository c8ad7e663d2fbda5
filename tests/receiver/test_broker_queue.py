"""The broker queues only for a receiver that no gateway would send to again."""

import signal

from support import wait_for
from support.daemon import stream


def saved_bytes(broker):
    """Of the broker's database, written now."""
    database = broker.directory / "mosquitto.db"
    database.unlink(missing_ok=True)
    broker.signal(signal.SIGUSR1)
    wait_for(database.exists)
    return database.stat().st_size


def send(client, first):
    client.publish_lines(stream(5000, first))
    client.stats(lambda s: s["records"]["published"] == first + 5000)


def test_nothing_is_queued_for_a_receiver_that_confirms(lab, broker):
    client = lab.client(broker, topics=["hyperweir/node/#"])
    lab.daemon(broker, nodes={"r": "0-7"}).start()
    receiver = lab.receiver(broker, "r").start()
    send(client, 0)
    receiver.expect(5000)
    receiver.stop()
    send(client, 5000)
    assert saved_bytes(broker) < 50_000
    assert sorted(r["vertex"] for r in receiver.start().expect(10_000)) == list(range(10_000))


def test_a_receiver_that_is_stuck_lets_no_queue_grow(lab, broker):
    client = lab.client(broker, topics=["hyperweir/node/#"])
    lab.daemon(broker, nodes={"r": "0-7"}).start()
    other = lab.broker(name="other", start=False)
    lab.receiver(broker, "r", "--republish", other.url, "--state", lab.directory / "state").start()
    send(client, 0)
    wait_for(lambda: saved_bytes(broker) < 50_000)
    send(client, 5000)
    assert saved_bytes(broker) < 50_000 and not client.stats()["healthy"]
    other.start()
    client.stats(lambda s: s["healthy"] and not s["receivers"]["r"]["lag"])


def test_a_receiver_keeps_its_queue_once_a_gateway_does_not_send_again(lab, broker):
    client = lab.client(broker, topics=["hyperweir/node/#"])
    daemon = lab.daemon(broker, nodes={"r": "0-7"}).start()
    receiver = lab.receiver(broker, "r").start()
    send(client, 0)
    receiver.expect(5000)
    daemon.reload(nodes={"r": {"parts": "0-7", "confirms": False}})
    client.stats(lambda s: not s["receivers"]["r"]["confirms"])
    client.stats()
    receiver.terminate()
    send(client, 5000)
    assert len(receiver.start().expect(10_000)) == 10_000
