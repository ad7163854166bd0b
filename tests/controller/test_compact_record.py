"""A compact record against the full one of the same run, its size, and the check of the free space."""

import csv
import json
import math
import shutil
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import phasecool
from phasecool.analysis.report import analyse, to_dict
from phasecool.kernels import Cause, State, new_rows
from phasecool.records import Recorder, reading
from phasecool.runner import Event, Start, Stop
from phasecool.session import Steering, Supervisor
from support import cli, cli_json, make_config

COMPACT = {"record.compact": True}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Figures are built, but not turned into pixels, which is most of a report's time."""
    monkeypatch.setattr("phasecool_console.report.drawing.render", lambda figure, kind: b"")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two modes for 40 s, with a setting and a stop that fall inside blocks. The full record, and the compact one."""
    mode = make_config(demodulator={"thermal_rms_v": 1, "noise_v_per_rthz": 1e-4}).to_dict()["mode"][0]
    modes = [{**mode, "monitor": {}}, {**mode, "name": "n", "frequency_hz": 150e3, "cooling_rate_per_s": 20}]
    records = []
    for changes in ({}, COMPACT):
        config = phasecool.load_config({"loop": {"duration_s": 40}, "mode": modes}, changes)
        supervisor = Supervisor(config, dry_run=True, record=(path := tmp_path_factory.mktemp("pair") / "run.h5"))

        def script(supervisor=supervisor):
            Steering(supervisor).change({("mode", 0, "cooling_rate_per_s"): 10}, "test", at_s=8.033)
            supervisor.order(Stop(at_s=24.517))
            supervisor.order(Start(at_s=28.251))
            yield from ()

        supervisor.follow(script())
        with supervisor:
            supervisor.wait()
        assert (supervisor.result.status, supervisor.result.dropped_rows) == ("completed", 0)
        records.append(phasecool.load(path))
    return records


def test_its_blocks_are_the_means_of_every_tick(pair):
    full, compact = pair
    ticks, blocks = full.read(), compact.read()
    assert (compact.block_s, compact.ticks, full.block_s) == (0.1, 403, None)
    assert np.array_equal(np.cumsum(blocks["ticks"]), [*blocks["tick"][1:], 40_000])
    parts = [slice(first, last + 1) for first, last in zip(blocks["tick"], blocks["last_tick"], strict=True)]
    for name in ("temperature_k", "out_of_loop_temperature_k", "amplitude_v", "reference_frequency_hz", "usable"):
        expected = np.array([ticks[name][part].astype(float).mean(axis=0) for part in parts])
        assert blocks[name] == pytest.approx(expected, rel=1e-6, nan_ok=True), name
    assert compact.events == full.events


def test_it_has_every_tick_around_events_and_no_others(pair):
    full, compact = pair
    kept = compact.single_ticks.read()
    distances_s = np.abs(full["time_s"][:, None] - [0, 8.033, 24.517, 28.251, 39.999]).min(axis=1)
    assert set(np.flatnonzero(distances_s < 0.9995)) <= set(kept["tick"]) <= set(np.flatnonzero(distances_s < 1.0005))
    for name, values in full.read().items():
        assert np.array_equal(kept[name], values[kept["tick"]], equal_nan=True), name
    assert full.single_ticks is full


def test_a_report_finds_the_same_periods_temperatures_and_rates(pair):
    full, compact = (analyse(each) for each in pair)
    for mine, theirs in zip(to_dict(compact)["modes"], to_dict(full)["modes"], strict=True):
        for period, exact in zip(mine["periods"], theirs["periods"], strict=True):
            assert period == pytest.approx(exact, rel=0.02, nan_ok=True)
            assert (period["start_s"], period["end_s"]) == (exact["start_s"], exact["end_s"])
        assert mine["start_s"] == theirs["start_s"]
        assert mine["fitted_cooling_rate_per_s"] == pytest.approx(theirs["fitted_cooling_rate_per_s"], rel=0.05)
        assert mine["reheating_quanta_per_s"] == pytest.approx(2 * math.pi * 1e4, rel=0.25)
    assert [len(mode.periods) for mode in compact.modes] == [4, 3]
    assert compact.timing == full.timing
    assert compact.modes[0].course.ticks_by_state() == full.modes[0].course.ticks_by_state()


def test_the_command_draws_it_and_exports_its_blocks(pair, tmp_path):
    found = cli_json("report", pair[1].path, "--output", tmp_path / "run.html", "--csv", tmp_path / "run.csv")
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert (found["ticks"], found["block_s"]) == (40_000, 0.1)
    assert all(words in page for words in ("The record is compact", "Spectrum", "Cooling rate", "Reheating"))
    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["temperature_k[n]"]) for row in rows] == pytest.approx(pair[1]["temperature_k", "n"])


def test_a_slow_decay_is_fitted_to_the_blocks_with_no_ticks_kept(tmp_path):
    changes = {**COMPACT, "record.around_events_s": 0, "loop.duration_s": 30, "mode.linewidth_hz": 1e-5}
    phasecool.run(make_config(changes, cooling_rate_per_s=1), dry_run=True, record=tmp_path / "run.h5")
    assert cli_json("report", tmp_path / "run.h5")["modes"][0]["fitted_cooling_rate_per_s"] == pytest.approx(1, 0.05)


def test_only_the_compact_record_leaves_format_1(pair):
    for record, version in zip(pair, (1, 2), strict=True):
        with h5py.File(record.path) as file:
            assert file.attrs["format_version"] == version


def test_events_are_read_across_portions_and_without_a_line_that_was_cut_short(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_EVENT_BYTES_AT_ONCE", 50)
    with h5py.File(shutil.copy(pair[1].path, tmp_path / "cut.h5"), "r+") as file:
        file["events/lines"].resize(len(file["events/lines"]) - 3, axis=0)
    assert phasecool.load(tmp_path / "cut.h5").events == pair[0].events[:-1]


def flapping(recording, start, count):
    """Ticks of 1 s, every other one held, with their events."""
    rows = new_rows(count)[:, None]
    rows["tick"][:, 0] = start + np.arange(count)
    rows["time_s"], rows["occupancy"], is_held = rows["tick"], 5.0, rows["tick"] % 2
    rows["state"], rows["cause"] = State.COOLING + is_held, Cause.STALE * is_held
    for time_s in rows["time_s"][:, 0].tolist():
        recording.add_event(Event(time_s, "state", "m", "holding: the reading is stale"))
    recording.add_rows(rows)


SMALL = {
    "loop.interval_s": 1,
    "record": {"compact": True, "block_s": 60, "around_events_s": 10, "most_gb_per_day": 0.01},
}


def test_a_day_of_flapping_keeps_to_the_size_and_leaves_a_trip_its_ticks(tmp_path):
    recording = Recorder(path := tmp_path / "run.h5", make_config(SMALL), dry_run=True, may_wait=True)
    for start in range(0, 86_400, 800):
        if start == 80_000:
            recording.add_event(Event(80_000.0, "state", "m", "tripped: the energy grew under drive"))
            recording.add_event(Event(80_000.0, "setting", "m", "changed", "cooling_rate_per_s", 3))
        flapping(recording, start, 800)
    assert recording.close("completed", "", 86_400) == 0
    record = phasecool.load(path)
    assert 5e6 < path.stat().st_size < 1e7
    assert analyse(record).modes[0].course.ticks_by_state() == {(1, 0): 43_200, (2, Cause.STALE): 43_200}
    assert set(range(79_990, 80_011)) <= set(record.single_ticks["tick"])
    kinds = [event.kind for event in record.events]
    left_out = sum(int(event.message.split()[0]) for event in record.events if event.kind == "warning")
    assert (kinds.count("state") + left_out, kinds.count("setting")) == (86_401, 1)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"record.block_s": 0.001}, "record.block_s"),
        ({"record.around_events_s": 60, "loop.interval_s": 2e-4}, "record.around_events_s"),
    ],
)
def test_what_cannot_fit_is_refused_with_a_value_that_does(tmp_path, changes, key):
    with pytest.raises(phasecool.InputError, match=key) as refusal:
        phasecool.run(make_config(COMPACT | changes), dry_run=True, record=tmp_path / "run.h5")
    advised = {key: float(str(refusal.value).split()[-1].rstrip("."))}
    assert not phasecool.run(
        make_config(COMPACT | changes | advised), dry_run=True, record=tmp_path / "run.h5"
    ).dropped_rows


def with_free_bytes(monkeypatch, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free))


def test_a_disk_that_is_all_but_full_is_refused_before_the_run(tmp_path, monkeypatch):
    with_free_bytes(monkeypatch, 1e6)
    result = cli("run", "membrane", "--dry-run", "--record", tmp_path / "run.h5")
    assert result.exit_code == 2 and "1.0 MB free" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_disk_that_will_not_last_is_warned_of_at_the_start(tmp_path, monkeypatch):
    with_free_bytes(monkeypatch, 12e6)
    warnings = [
        phasecool.run(make_config({"loop.duration_s": 120, **changes}), dry_run=True, record=tmp_path / name).warnings
        for name, changes in (("full.h5", {}), ("compact.h5", COMPACT))
    ]
    assert "full after 1 min" in warnings[0][0] and "record.compact" in warnings[0][0]
    assert not warnings[1]
    assert [event.time_s for event in phasecool.load(tmp_path / "full.h5").events if event.kind == "warning"] == [0]


_ON_A_SMALL_DISK = """
import json, resource, sys, phasecool
config = phasecool.load_config("membrane", json.loads(sys.argv[2]))
phasecool.run(phasecool.load_config(config, {"loop.duration_s": 0.1}))  # so that what is compiled can be saved
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
print(json.dumps(phasecool.run(config, record=sys.argv[1]).to_dict()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a limit on a file's size stands for the full disk")
@pytest.mark.parametrize("changes", [{}, COMPACT], ids=["full", "compact"])
def test_a_file_that_the_system_will_not_let_grow_never_stops_the_cooling(tmp_path, changes):
    settings = json.dumps({"loop.duration_s": 4, "loop.interval_s": 0.005, "safety.timeout_s": 30, **changes})
    command = [sys.executable, "-c", _ON_A_SMALL_DISK, tmp_path / "run.h5", settings, "600000"]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (result["status"], result["dropped_rows"]) == ("completed", result["ticks"])
    assert result["modes"][0]["temperature_k"] < 10 * result["modes"][0]["predicted_temperature_k"]
    assert any("The run goes on" in warning for warning in result["warnings"])
    assert phasecool.load(tmp_path / "run.h5").status == "completed"
