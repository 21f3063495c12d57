import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from estimator.field.clocks.memory import Memory
from hil.errors import InputError
from hil.procedures.watch import store as store_module
from hil.procedures.watch.events import Announcement
from hil.procedures.watch.monitor import Monitor
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.store import FILE_NAME, StateStore


def event(number, severity="info"):
    return Announcement(number, "A", "joined", severity, "is sending")


def test_a_kill_leaves_the_last_save(tmp_path):
    arrays = {"none": np.empty((0, 3)), "gone": np.zeros(2), "changed": np.zeros(2, np.complex64)}
    with StateStore(tmp_path / "state") as store:
        store.save(Memory({"saves": 1}, arrays))
        arrays["changed"][0], arrays["none"] = 1j, np.empty((0, 4))
        del arrays["gone"]
        store.note([event(1)])
        store.save(Memory({"saves": 2}, arrays))
        store.note([event(2)])
        shutil.copytree(
            tmp_path / "state", tmp_path / "killed", ignore=shutil.ignore_patterns("*.lock", "*-shm")
        )
    with StateStore(tmp_path / "killed") as store:
        assert store.memory.facts == {"saves": 2} and store.latest_events(9) == [event(1)]
        np.testing.assert_equal(store.memory.arrays, arrays)
        assert store.memory.arrays["none"].shape == (0, 4)


def test_a_full_disk_keeps_the_store_and_the_events_go_in_later(tmp_path):
    large = Memory({"saves": 2}, {"large": np.random.default_rng(1).random(10_000)})
    with StateStore(tmp_path) as store:
        store.save(Memory({"saves": 1}))
        store._db.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk
        store.note([event(1)])
        store.save(large)
        assert "disk is full" in store.problem and store._load().facts == {"saves": 1}
        store._db.execute("PRAGMA max_page_count = 1000")
        store.save(large)
        assert store.problem is None
    with StateStore(tmp_path) as store:
        assert store.latest_events(9) == [event(1)] and store.memory.arrays.keys() == {"large"}


def test_old_events_make_room_but_not_for_lesser_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "MOST_EVENTS", 3)
    with StateStore(tmp_path) as store:
        for each in [event(0, "fault"), *map(event, range(1, 9))]:
            store.note([each])
            store.save(Memory())
        assert [each.time_s for each in store.latest_events(99)] == [0, 6, 7, 8]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("PRAGMA user_version = 2", "version 2, which needs a later"),
        ("PRAGMA application_id = 7", "another program's"),
        ("INSERT INTO facts VALUES (1, '{')", "left as it is"),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_understood_is_refused_and_kept(tmp_path, script, cause):
    StateStore(tmp_path).close()
    if script is None:
        (tmp_path / FILE_NAME).write_text("some notes\n" * 100)
    else:
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
            database.executescript(script)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(InputError, match=cause):
        StateStore(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_two_watches_cannot_share_a_store(tmp_path):
    with StateStore(tmp_path), pytest.raises(InputError, match="in use by another watch"):
        StateStore(tmp_path)


def test_a_station_to_forget_must_be_stored():
    with pytest.raises(InputError, match="'NOBODY', which is not among"):
        Monitor(WatchSettings(), forget=["NOBODY"])
