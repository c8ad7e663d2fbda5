"""What a store deletes, on clocks of ours."""

import json
import os
import random
import shutil
import tarfile
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import duckdb
import pytest

from hyperweir._mqtt.connection import Outside
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store import folder
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.forecast import forecast
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir._receiver.sinks.store.room import room_of
from support import cli

pytestmark = pytest.mark.usefixtures("slow")

HOUR, DAY, YEAR, START = 3600, 86400, 366 * 86400, 1_800_000_000
LINE = '{"node":"gw","epoch":"e","part":0,"seq":%d,"vertex":%d,"nets":["%x"],"received":"%s"}\n'


class Years:
    """A store. Each record's vertex is the true time at which it came."""

    def __init__(self, root, keep_s=None, max_size=None):
        self.now, self.root, self.limits, self.seq = START, root, Retention(keep_s, max_size), 0
        self.booted_at, self.wall_error, self.gateway_error = START - 60, 0, 0
        self.open()

    def open(self):
        clocks = {
            "clock": lambda: self.now - self.booted_at,
            "wall_clock": lambda: self.now + self.wall_error,
            "boot": lambda: self.booted_at,
        }
        self.store = Store(str(self.root), self.limits, Outside(**clocks))
        self.store.recover()

    def power_off(self, seconds):
        self.store.close()
        self.now += seconds
        self.booted_at = self.now - 30
        self.open()

    def work(self):
        if self.store.is_due:
            self.store.turn_over()
        while self.store.work():
            pass

    def write(self, records=20):
        stamp = datetime.fromtimestamp(self.now + self.gateway_error, UTC).strftime("%FT%T.%fZ")
        seqs = range(self.seq, self.seq + records)
        text = "".join(LINE % (seq, self.now, random.getrandbits(64), stamp) for seq in seqs)
        ids = RecordRange("gw", "e", "", 0, seqs.start, seqs.stop)
        self.store.append(text.encode(), [ids], SeqSet())
        self.store.sync()
        self.seq += records

    def hours(self, count, records=20):
        for _ in range(count):
            self.now += HOUR
            self.work()
            self.write(records)
            self.work()

    def ages_in_hours(self):
        rows = duckdb.sql(f"SELECT DISTINCT vertex FROM read_json('{self.root}/*/*.jsonl*')")
        return sorted((self.now - time) // HOUR for (time,) in rows.fetchall())


def test_keep_deletes_old_records_and_no_others(tmp_path, caplog):
    years = Years(tmp_path, keep_s=30 * HOUR)
    years.hours(100)
    assert years.ages_in_hours() in (list(range(31)), list(range(32)))
    assert len(list(tmp_path.glob("20*"))) <= 3
    assert caplog.text.count("deleted") == 100 - len(years.ages_in_hours())
    assert years.store.position.size == 2000 and years.store.expired.size >= 68 * 20


@pytest.mark.parametrize("gateway_error", [0, YEAR])
def test_max_size_deletes_in_the_order_of_arrival(tmp_path, gateway_error):
    years = Years(tmp_path, max_size=100_000)
    years.gateway_error = gateway_error
    years.hours(30, records=100)
    years.gateway_error = 0
    years.hours(30, records=100)
    ages = years.ages_in_hours()
    assert 8 < len(ages) < 60 and ages == list(range(len(ages)))
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*")) <= 100_000


@pytest.mark.parametrize("error", [YEAR, -YEAR, 73 * YEAR])
@pytest.mark.parametrize("clock", ["wall_error", "gateway_error"])
def test_no_wrong_clock_changes_what_is_kept(tmp_path, clock, error):
    years = Years(tmp_path, keep_s=30 * HOUR)
    years.hours(20)
    setattr(years, clock, error)
    years.store.age.witness(years.now + years.gateway_error)
    years.hours(5)
    years.power_off(60)
    years.store.age.witness(years.now + years.gateway_error)
    years.hours(1)
    assert years.ages_in_hours() == list(range(26))
    setattr(years, clock, 0)
    years.hours(40)
    assert years.ages_in_hours() in (list(range(31)), list(range(32)))


@pytest.mark.parametrize("restarts", [False, True])
def test_time_without_power_does_not_age_the_records_that_came_after_it(tmp_path, restarts):
    years = Years(tmp_path, keep_s=30 * HOUR)
    years.store.age.witness(years.now)
    years.power_off(100 * HOUR)
    years.hours(5)  # the gateway's clock is not yet set
    if restarts:
        years.power_off(0)
    years.store.age.witness(years.now)
    years.hours(1)
    assert years.ages_in_hours() == list(range(6))


def test_a_skewed_clock_makes_no_more_files(tmp_path):
    years = Years(tmp_path)
    for number in range(50):
        years.gateway_error = number * DAY
        years.write(1)
        years.work()
    assert len(list(tmp_path.glob("*/*.jsonl*"))) == 1


@pytest.mark.parametrize(("witnessed", "left"), [(True, 1), (False, 11)])
def test_time_without_power_counts_only_if_two_clocks_agree(tmp_path, witnessed, left):
    years = Years(tmp_path, keep_s=30 * DAY)
    years.store.age.witness(years.now)
    years.hours(10)
    years.power_off(40 * DAY)
    years.store.age.witness(years.now if witnessed else years.now - 40 * DAY)
    years.hours(1)
    assert len(years.ages_in_hours()) == left


def test_only_files_that_it_wrote_are_deleted(tmp_path):
    theirs = [
        tmp_path / day / name
        for day in ("2020-01-01", datetime.fromtimestamp(START, UTC).strftime("%F"))
        for name in ("notes.csv", "08.000001.jsonl.xz", "mine.draft", "08.7.gz", "08.7.jsonl")
    ]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    years = Years(tmp_path, keep_s=2 * HOUR)
    years.hours(30)
    years.power_off(1)
    years.work()
    assert [path.read_text() for path in theirs] == ["mine"] * len(theirs)


def test_a_day_that_is_removed_by_hand_is_missing_and_stops_nothing(tmp_path, caplog):
    years = Years(tmp_path, keep_s=100 * HOUR)
    years.hours(60)
    day = sorted(tmp_path.glob("20*"))[1]
    shutil.rmtree(day)
    years.hours(1)
    assert years.store.position.size == (61 - 24) * 20 and f"{day}/00." in caplog.text
    years.hours(200)
    assert years.store.position.size == 261 * 20  # by now they would have expired


def test_check_says_what_would_be_deleted_and_deletes_nothing(tmp_path):
    years = Years(tmp_path)
    years.hours(10)
    years.store.close()
    (tmp_path / "age").unlink()
    before = sorted(tmp_path.rglob("*"))
    assert forecast(str(tmp_path), Retention(5.5 * HOUR))[0] == 3
    assert forecast(str(tmp_path), Retention(DAY)) == (0, 0)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_store_of_the_last_release_is_kept_by_the_same_rule(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/format-3-8584ea4.tar.xz") as archive:
        archive.extractall(tmp_path)
    root = tmp_path / "site-store"
    written = json.loads((root / "2026-12-20/06.000003.index").read_bytes().split(b"\n")[0])
    years = Years(tmp_path / "other", keep_s=DAY)
    years.root, years.now, years.wall_error = root, written["segments"][0][4] // 10**6 + 60, YEAR
    years.power_off(0)
    for hours, files in ((23, 3), (2, 0)):
        years.now += hours * HOUR
        years.work()
        assert len(list(root.glob("*/*.jsonl*"))) == files


def test_a_store_waits_for_its_mount(tmp_path, monkeypatch):
    (tmp_path / "fstab").write_text(f"# disks\nUUID=1 {tmp_path}/usb\\040disk ext4 nofail 0 2\n")
    monkeypatch.setattr(folder, "_FSTAB", tmp_path / "fstab")
    with pytest.raises(Exception, match="usb disk, which is not mounted"):
        Years(tmp_path / "usb disk/store")
    assert os.listdir(tmp_path) == ["fstab"]


def test_a_disk_that_moves_to_a_machine_with_a_long_uptime_keeps_its_records(tmp_path):
    years = Years(tmp_path, keep_s=90 * DAY)
    years.hours(10)
    years.store.close()
    years.booted_at = years.now - 100 * DAY
    years.open()
    years.work()
    assert len(years.ages_in_hours()) == 10


def test_time_counts_while_the_receiver_is_stopped_within_one_boot(tmp_path):
    years = Years(tmp_path, keep_s=DAY)
    years.hours(10)
    years.store.turn_over()
    years.store.close()
    years.now += 2 * DAY
    years.open()
    years.hours(1)
    assert years.ages_in_hours() == [0]


def test_what_has_expired_elsewhere_can_still_be_merged(tmp_path):
    south = Years(tmp_path / "south", keep_s=3 * HOUR)
    south.hours(2)
    shutil.copytree(south.root, tmp_path / "backup")
    south.hours(10)
    south.store.close()
    assert cli("merge", south.root, "--into", tmp_path / "west").returncode == 0
    for store in ("west", "south"):
        done = cli("merge", tmp_path / "backup", "--into", tmp_path / store)
        assert done.stdout.startswith("40 records were added")
    expired = south.store.expired.size
    south.open()
    assert south.store.expired.size == expired - 40


def test_a_restored_backup_goes_before_newer_records(tmp_path):
    old = Years(tmp_path / "backup")
    old.hours(30, records=100)
    old.store.close()
    years = Years(tmp_path / "store", max_size=100_000)
    years.store.catalog.change(meta={"max_size": 100_000})
    years.now, years.seq = old.now, old.seq
    years.hours(10, records=100)
    years.store.close()
    said = cli("merge", old.root, "--into", years.root).stderr
    assert "max_size" in said and "Nothing has been deleted yet" in said
    years.open()
    years.work()
    ages = years.ages_in_hours()
    assert 10 < len(ages) < 40 and ages == list(range(len(ages)))


@pytest.mark.parametrize(("keep_days", "expected"), [(None, 20), (400, 20), (15, None)])
def test_the_days_that_a_disk_has_left(tmp_path, monkeypatch, keep_days, expected):
    years = Years(tmp_path, keep_days and keep_days * DAY)
    years.hours(10 * 24, records=200)
    disk = SimpleNamespace(f_bavail=2 * years.store.size, f_blocks=10**9, f_frsize=1)
    monkeypatch.setattr(os, "statvfs", lambda _: disk)
    assert room_of(years.store).days_left == (expected and pytest.approx(expected, abs=1))
