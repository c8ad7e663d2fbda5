"""`where`, `query` and `list` exit with 0 just when the answer is whole."""

import shutil
import signal
from contextlib import closing
from unittest import mock

import pytest

import hyperweir
from hyperweir._client import asking
from hyperweir._client.site import Site
from hyperweir._mqtt.broker import Broker
from hyperweir._protocol.questions import Question
from hyperweir._protocol.seqs import SeqSet
from support import wait_for
from support.site import SmallSite


@pytest.fixture
def site(lab, broker, client):
    return SmallSite(lab, broker, client, {"north": 0})


@pytest.fixture
def copies(lab, broker, client):
    return SmallSite(lab, broker, client, {"north": 0, "south": 0})


def test_an_older_summary_proves_nothing(site):
    north, broker = site.stores["north"], site.broker
    site.send(3)
    north.terminate()
    broker.stop()
    shutil.copy(broker.directory / "mosquitto.db", broker.directory / "earlier")
    broker.start()
    north.start()
    site.send(20)
    north.stop()
    broker.stop()
    shutil.copy(broker.directory / "earlier", broker.directory / "mosquitto.db")
    broker.start()
    # The broker's earlier save has stats that say this too, of the first three records.
    site.stats(lambda s: s["records"]["accepted"] == 23 and "north is away" in str(s["problems"]))
    for command in ("where", "query"):
        done = site.run(command, "room=2")
        assert done.returncode == 1 and "north" in done.stderr
        assert "no store holds" not in done.stderr
    assert site.run("query", "room=2", "--since", "2099-01-01").returncode == 0


def test_without_a_gateway_nothing_is_proved(site):
    site.send(20)
    site.daemon.terminate()
    code, found, said = site.answer()
    assert (code, found) == (0, list(range(20))) and "gateway 'gw' is stopped" in said
    site.broker.restart(forget=True)
    wait_for(lambda: site.answer()[1])
    assert site.run("where", "room=1").returncode == 1
    code, found, said = site.answer()
    assert code == 1 and "any gateway" in said and "ACL" in said


@pytest.mark.parametrize("harm", ["emptied", "cut", "changed"])
def test_a_damaged_file_is_named_and_the_rest_is_given(site, harm):
    for _ in range(3):
        site.send(600)
        files = site.close_files("north")
    site.empty_the_spool()
    data = files[1].read_bytes()
    changed = data[:-20] + bytes(8) + data[-12:]
    files[1].write_bytes({"emptied": b"", "cut": data[:-200], "changed": changed}[harm])
    code, found, said = site.answer()
    assert code == 1 and f"{files[1]} is damaged" in said
    assert set(found) >= {*range(600), *range(1200, 1800)} and len(set(found)) == len(found)
    assert harm != "cut" or len(found) > 1500
    site.problem(f"{files[1]} is damaged")
    site.problem("600 confirmed records are missing")
    since = next(r.received for r in until_incomplete(site) if r.payload == 1200)
    assert site.answer("--since", since)[:2] == (0, list(range(1200, 1800)))
    files[1].write_bytes(data)
    site.healthy()
    assert site.answer() == (0, list(range(1800)), "")


def until_incomplete(site):
    records = []
    with pytest.raises(hyperweir.Incomplete) as raised:
        records.extend(hyperweir.query(url=site.broker.url))
    assert list(raised.value.causes) == ["north"]
    return records


def test_one_of_two_copies_is_enough(copies):
    copies.send(600)
    (file,) = copies.close_files("south")
    assert copies.answer() == (0, list(range(600)), "")
    copies.empty_the_spool()
    file.write_bytes(file.read_bytes()[:-50])
    code, found, said = copies.answer()
    assert (code, found) == (0, list(range(600))) and f"{file} at 'south' is damaged" in said
    copies.stores["south"].stop()
    copies.send(100, confirm=False)
    copies.stores["north"].expect(700)
    assert copies.answer()[:2] == (0, list(range(700)))
    assert copies.run("where", "room=1").returncode == 0
    copies.stores["north"].stop()
    assert copies.answer()[0] == 1


def test_records_that_wait_for_a_frozen_receiver_are_a_warning(copies):
    copies.send(10)
    copies.stores["south"].process.send_signal(signal.SIGSTOP)
    copies.send(10, confirm=False)
    copies.stores["north"].expect(20)
    code, found, said = copies.answer()
    assert (code, found) == (0, list(range(20))) and "10 records still wait for 'south'" in said


def test_records_that_a_full_spool_gave_up_spoil_the_answer_until_accepted(lab, broker, client):
    site = SmallSite(lab, broker, client, {"north": 0}, spool={"max_size": "256KiB"})
    site.send(1)
    site.stores["north"].process.send_signal(signal.SIGSTOP)
    site.send(12_000, confirm=False)
    lost = site.stats(lambda s: s["receivers"]["north"]["lost"])["receivers"]["north"]["lost"]
    site.stores["north"].process.send_signal(signal.SIGCONT)
    site.stores["north"].expect(12_001)  # it was connected, so the broker had queued them all
    assert lost > 1000 and site.stats(lambda s: s["healthy"])["receivers"]["north"]["lost"] == 0
    site.stores["north"].terminate()
    site.send(12_000, confirm=False)
    site.stats(lambda s: not s["backlog"]["records"])
    broker.restart(forget=True)
    site.stores["north"].start()
    site.stats(lambda s: not s["receivers"]["north"]["lag"])
    assert site.answer()[0] == 1
    site.run("accept-loss")
    code, _, said = site.answer()
    assert code == 0 and "were lost" in said


def test_summaries_and_answers_obey_a_small_packet_limit(lab):
    broker = lab.broker("max_packet_size 32768")
    site = SmallSite(lab, broker, lab.client(broker), {"north": 0})
    lines = [f'{{"vertex":"device-{n}","nets":["n{n}"],"payload":{n}}}' for n in range(5000)]
    site.client.publish_lines(lines)
    site.stores["north"].expect(5000)
    assert site.answer() == (0, list(range(5000)), "")
    site.stores["north"].terminate()
    assert hyperweir.where(vertex="device-4000", url=broker.url) == (["north"], [])
    assert "oversize" not in (broker.directory / "mosquitto.log").read_text()


def test_a_summary_that_comes_after_the_look_at_it_excuses_nothing(lab, broker, client):
    site = SmallSite(lab, broker, client, {"north": 0})
    site.send(120)
    seen = Site(Broker(broker.url), "hyperweir")
    survey, look = seen.survey, asking.may_hold

    def survey_a_store_that_is_starting():
        survey()
        heads.append(seen.heads["north"])
        seen.heads["north"] = heads[0]._replace(stretches=[], position=SeqSet())

    def look_and_hear_more(*arguments):
        verdict = look(*arguments)
        seen.heads["north"] = heads[0]
        return verdict

    heads, seen.survey = [], survey_a_store_that_is_starting
    with mock.patch.object(asking, "may_hold", look_and_hear_more), closing(seen.client):
        assert asking.Asking(seen, Question.of(["room=1"])).locate() == ["north"]
