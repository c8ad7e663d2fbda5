"""Stores, an asker and an operator under faults. HYPERWEIR_SEEDS sets how many seeds run."""

import os

import pytest

from hyperweir._client import proof
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._gateway.delivery.identity import Identity
from hyperweir._receiver.sinks.store.age import StoreAge
from hyperweir._receiver.sinks.store.auditing import Auditor
from support.simulated_stores import StoreSite

pytestmark = pytest.mark.usefixtures("slow")

SILENT = "healthy over a loss|looks whole|nobody was told"
CARDS = {
    "restored": ["restore_the_first_card"],
    "restored, then damaged": ["restore_the_first_card", "merge_back", "damage_a_file"],
    "copied": ["copy_the_copys_folder"],
}
BY_NAME = Identity, "admit", lambda *_: True  # so no store is ever known
BY_WALL_CLOCK = StoreAge, "now_s", property(lambda age: age._wall_clock())


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 4))))
def test_nothing_is_lost_in_silence_and_no_part_of_an_answer_looks_whole(seed, tmp_path):
    assert StoreSite(seed, tmp_path).run(faults=25)["accepted"] > 100


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 2))))
def test_a_site_that_has_lost_nothing_reports_no_loss(seed, tmp_path):
    site = StoreSite(seed, tmp_path)
    site.FAULTS, site.accepts_losses = StoreSite.HARMLESS, False
    assert site.run(faults=15)["accepted"] > 50


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 1))))
@pytest.mark.parametrize(
    "fault", [StoreSite.lose_a_file_of_a_long_history, StoreSite.recover_from_a_copy_and_a_backup]
)
def test_histories_that_chance_seldom_brings(seed, tmp_path, fault):
    site = StoreSite(seed, tmp_path)
    site.FAULTS, site.has_copy, site.keeps = [fault], True, {"a": 40, "b": 200, "c": None}
    counts = site.run(faults=4)
    assert counts[fault.__name__] == 4
    assert counts["files of long histories"] or not counts["long"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 3))))
@pytest.mark.parametrize("faults", list(CARDS.values()), ids=list(CARDS))
def test_a_card_that_is_restored_or_copied_hides_no_loss(seed, tmp_path, faults):
    site = StoreSite(seed, tmp_path)
    site.FAULTS, site.padding = [getattr(StoreSite, name) for name in faults], ""
    site.has_copy = "copy_the_copys_folder" in faults
    site.keeps = {"a": None, "b": None, "c": 40 if site.has_copy else None}
    assert site.run(faults=5)["accepted"] > 50


@pytest.mark.parametrize(
    ("planted", "faults", "complaint"),
    [
        (BY_WALL_CLOCK, ["set_a_clock"], "too early"),
        (BY_NAME, ["blank_store"], SILENT),
        (BY_NAME, ["swap_store"], SILENT),
        (BY_NAME, ["restore_store"], SILENT),
        (BY_NAME, ["start_a_twin"], SILENT),
        ((Auditor, "_note", lambda *_: None), ["damage_a_file"], SILENT),
        ((proof, "causes", lambda *_: {}), ["kill_broker", "kill_receiver", "ask"], "looks whole"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
def test_the_simulation_notices_a_fault(monkeypatch, tmp_path, planted, faults, complaint):
    monkeypatch.setattr(*planted)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(20):
            (tmp_path / str(seed)).mkdir()
            site = StoreSite(seed, tmp_path / str(seed))
            site.FAULTS = [getattr(StoreSite, name) for name in faults]
            site.has_copy = False
            site.keeps = dict.fromkeys(site.keeps, 200 if complaint == "too early" else None)
            site.run(faults=10)


def test_reports_that_repeat_themselves_are_no_news(monkeypatch, tmp_path):
    """Each piece of news is a retained `stats`, and brings the broker's next save nearer."""
    site, news, hear = StoreSite(1, tmp_path), [], AckTracker.hear
    site.come_to_rest_with_witnesses()
    monkeypatch.setattr(AckTracker, "hear", lambda *heard: news.append(hear(*heard)) or news[-1])
    site.wait(20)
    assert len(news) >= 9 and not any(news)
