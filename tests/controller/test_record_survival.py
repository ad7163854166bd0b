"""The record after a kill, and on a disk that is full, slow or dead."""

import errno
import io
import os
import subprocess
import sys
import threading
import time
from unittest.mock import Mock

import h5py
import numpy as np
import psutil
import pytest

import phasecool
from phasecool.kernels import ROW
from phasecool.records import Recorder, columns_of, ordered_file, recorder, writing
from phasecool.runner import Event
from support import make_config, wait_until


def numbered_rows(start, count):
    """Every field of a row holds its number, from 1, so that a misplaced or unwritten row shows."""
    rows = np.zeros((count, 1), ROW)
    for name in ROW.names:
        rows[name][:, 0] = np.arange(start, start + count) % 200 + 1
    rows["tick"][:, 0] = np.arange(start, start + count)
    rows["pickup"] *= 1 + 1j
    return rows


def assert_intact(path):
    """With plain h5py, and to the end of every column. Returns the number of whole rows."""
    with h5py.File(path, "r") as file:
        columns = {name: dataset[()].ravel() for name, dataset in file["ticks"].items()}
        messages = file["events/message"][()]
    expected = columns_of(numbered_rows(0, max(map(len, columns.values()))), make_config())
    for name, values in columns.items():
        assert np.array_equal(values, expected[name][: len(values)].ravel()), name
    assert all(messages)
    return min(map(len, columns.values()))


def replay_every_kill(tmp_path, monkeypatch, batches, chunk_bytes):
    """Stop after each page that changes what was on the disk, and check the file. Returns how many were checked."""
    monkeypatch.setattr(writing, "_CHUNK_BYTES", chunk_bytes)
    config, path = make_config(), tmp_path / "run.h5"
    path.write_bytes(skeleton := writing.skeleton(config, dry_run=False, virtual_clock=False))
    write_at, checked, committed_rows = ordered_file.write_at, [], 0

    def write_page_by_page(disk, offset, content):
        while content:
            size = min(len(content), ordered_file.PAGE_BYTES - offset % ordered_file.PAGE_BYTES)
            disk.seek(offset)
            is_change = offset < committed_bytes and disk.read(size) != content[:size]
            write_at(disk, offset, content[:size])
            if is_change:
                checked.append(assert_intact(path))
                assert checked[-1] >= committed_rows
            offset, content = offset + size, content[size:]

    monkeypatch.setattr(ordered_file, "write_at", write_page_by_page)
    with io.FileIO(path, "r+") as disk:
        file = ordered_file.OrderedFile(disk, len(skeleton))
        appender = writing.Appender(file, config)
        try:
            for count in batches:
                committed_bytes = path.stat().st_size
                events = [Event(0.0, "warning", "", "TREE\x01 looks like an index")] * 3
                appender.append(numbered_rows(committed_rows, count), events, {"message": "x" * count})
                file.commit()
                committed_rows += count
                assert phasecool.load(path).ticks == committed_rows
        finally:
            appender.close()
    return len(checked)


def test_a_kill_after_any_page_of_any_write_leaves_every_committed_row(tmp_path, monkeypatch):
    # Eight rows to a chunk, and 64 chunks to a node: the first batch splits each index's root, the next a leaf.
    assert replay_every_kill(tmp_path, monkeypatch, [8 * 70 + 3, 8 * 60], chunk_bytes=64) > 50


def test_the_replay_catches_writes_in_the_wrong_order(tmp_path, monkeypatch):
    monkeypatch.setattr(ordered_file.OrderedFile, "_turn", lambda self, offset, content: offset)
    with pytest.raises((AssertionError, OSError)):
        replay_every_kill(tmp_path, monkeypatch, [100], chunk_bytes=64)


def test_after_both_processes_are_killed_the_record_opens_and_is_reported_unfinished(tmp_path):
    path = tmp_path / "run.h5"
    settings = ["--set", "loop.duration_s=600", "--set", "safety.timeout_s=30", "--set", "loop.interval_s=0.005"]
    command = [sys.executable, "-m", "phasecool_console", "run", *settings, "--record", str(path)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: path.exists() and path.stat().st_size > 400_000)
            seen = wait_until(lambda: phasecool.load(path).ticks, poll_s=0.1)
        finally:
            for each in [*psutil.Process(process.pid).children(), process]:
                each.kill()
    record = phasecool.load(path)
    assert record.status == "unfinished"
    assert record.ticks >= seen
    assert np.all(np.diff(record["time_s"]) > 0)
    with h5py.File(path, "r+") as file:  # not marked as in use
        assert len(file["ticks/x_v"]) >= seen


class Disk:
    """Stands between the recorder and its file."""

    def __init__(self, monkeypatch):
        self.free_from_byte = None
        self.answers = threading.Event()
        self.answers.set()
        self._write_at = ordered_file.write_at
        monkeypatch.setattr(ordered_file, "write_at", self._write)
        monkeypatch.setattr(recorder, "_COMMIT_INTERVAL_S", 0.01)

    def _write(self, disk, offset, content):
        self.answers.wait()
        if self.free_from_byte is not None and offset + len(content) > self.free_from_byte:
            self._write_at(disk, offset, content[: max(0, self.free_from_byte - offset)])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._write_at(disk, offset, content)


@pytest.fixture
def disk(monkeypatch):
    disk = Disk(monkeypatch)
    yield disk
    disk.answers.set()
    wait_until(lambda: not any(thread.name == "phasecool recorder" for thread in threading.enumerate()))


def started(path, may_wait=False):
    """A recorder whose first 100 rows are on the disk."""
    recording = Recorder(path, make_config(), dry_run=False, may_wait=may_wait)
    recording.add_rows(numbered_rows(0, 100))
    wait_until(lambda: phasecool.load(path).ticks == 100)
    return recording


def test_a_full_disk_keeps_what_was_written_and_still_takes_the_ending(tmp_path, disk):
    recording = started(path := tmp_path / "run.h5")
    disk.free_from_byte = path.stat().st_size + 1000
    recording.add_rows(numbered_rows(100, 9000))
    assert "No space left" in wait_until(recording.take_problem)
    assert recording.close("tripped", "it grew", 9100) == 9000
    assert recording.take_problem() is None
    record = phasecool.load(path)
    assert (record.status, record.message, record.dropped_rows) == ("tripped", "it grew", 9000)
    assert assert_intact(path) == 100


def test_nothing_is_lost_when_room_is_made_in_time(tmp_path, disk):
    recording = started(path := tmp_path / "run.h5")
    disk.free_from_byte = path.stat().st_size
    recording.add_rows(numbered_rows(100, 9000))
    wait_until(recording.take_problem)
    recording.add_rows(numbered_rows(9100, 900))
    disk.free_from_byte = None
    assert recording.close("completed", "", 10_000) == 0
    assert assert_intact(path) == 10_000


def test_a_stalled_disk_holds_up_neither_the_supervisor_nor_other_users_of_hdf5(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG_BYTES", 1000 * ROW.itemsize)
    recording = started(path := tmp_path / "run.h5")
    wait_until(lambda: recording._backlog_bytes == 0)
    disk.answers.clear()
    for start in range(100, 3100, 100):
        recording.add_rows(numbered_rows(start, 100))
    assert "dropped" in recording.take_problem()
    assert recording.take_problem() is None
    assert phasecool.load(path).ticks == 100
    disk.answers.set()
    assert recording.close("completed", "", 3100) == 2000
    assert assert_intact(path) == 1100
    assert phasecool.load(path).dropped_rows == 2000


@pytest.mark.parametrize("may_wait", [False, True])
def test_a_dead_disk_is_given_up(tmp_path, disk, monkeypatch, may_wait):
    recording = started(path := tmp_path / "run.h5", may_wait)
    wait_until(lambda: recording._backlog_bytes == 0)
    monkeypatch.setattr(recorder, "_PATIENCE_S", 0.1)
    monkeypatch.setattr(recorder, "_COMMIT_BYTES", 100 * ROW.itemsize)
    disk.answers.clear()
    for start in range(100, 1100, 100):
        recording.add_rows(numbered_rows(start, 100))
    assert recording.close("completed", "", 1100) == 1000
    assert assert_intact(path) == 100


def test_on_a_virtual_clock_a_slow_disk_is_waited_for(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(recorder, "_COMMIT_BYTES", 100 * ROW.itemsize)
    monkeypatch.setattr(recorder, "_BACKLOG_BYTES", 300 * ROW.itemsize)
    monkeypatch.setattr(disk.answers, "wait", lambda: time.sleep(0.0005))
    recording = started(path := tmp_path / "run.h5", may_wait=True)
    for start in range(100, 1100, 100):
        recording.add_rows(numbered_rows(start, 100))
    assert recording.close("completed", "", 1100) == 0
    assert assert_intact(path) == 1100


def test_a_run_on_a_full_disk_goes_on_and_reports_its_dropped_rows(tmp_path, disk):
    disk.free_from_byte = 0
    result = phasecool.run(make_config(), dry_run=True, record=tmp_path / "run.h5")
    assert (result.status, result.ticks, result.dropped_rows) == ("completed", 1000, 1000)
    assert any("missing from the record" in warning for warning in result.warnings)
    assert phasecool.load(tmp_path / "run.h5").ticks == 0


def test_a_drive_that_refuses_the_data_only_at_the_end_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(errno.ENOSPC, "over the quota")))
    result = phasecool.run(make_config(), dry_run=True, record=tmp_path / "run.h5")
    assert any("over the quota" in warning for warning in result.warnings)


def test_the_start_time_is_on_the_disk_before_any_row(tmp_path, disk, monkeypatch):
    commit, seen = ordered_file.OrderedFile.commit, []

    def commit_and_look(file):
        commit(file)
        seen.append(phasecool.load(tmp_path / "run.h5"))

    monkeypatch.setattr(ordered_file.OrderedFile, "commit", commit_and_look)
    started(tmp_path / "run.h5").close("completed", "", 100)
    assert (seen[0].ticks, seen[0].start_time) == (0, seen[-1].start_time)


def test_events_past_the_backlog_are_counted(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG_EVENTS", 5)
    recording = Recorder(path := tmp_path / "run.h5", make_config(), dry_run=False, may_wait=False)
    with recording._changed:
        for _ in range(8):
            recording.add_event(Event(0.0, "state", "m", "cooling"))
    recording.close("completed", "", 0)
    assert [event.message for event in phasecool.load(path).events][4:] == [
        "cooling",
        "3 events are missing from the record.",
    ]


def test_a_compact_record_gives_up_its_ticks_and_keeps_its_blocks_until_there_is_room(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG_BYTES", 4000 * ROW.itemsize)
    disk.free_from_byte, config = 0, make_config({"record.compact": True})
    recording = Recorder(path := tmp_path / "run.h5", config, dry_run=False, may_wait=False)
    for start in range(0, 20_000, 500):
        rows = numbered_rows(start, 500)
        rows["time_s"], rows["state"] = rows["tick"] * 1e-3, 1
        recording.add_event(Event(start * 1e-3, "command", "", "pause"))
        recording.add_rows(rows)
    assert "No space left" in wait_until(recording.take_problem)
    disk.free_from_byte = None
    assert recording.close("completed", "", 20_000) == 0
    record = phasecool.load(path)
    assert record["ticks"].sum() == 20_000 > 4 * record.single_ticks.ticks
