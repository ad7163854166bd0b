"""Format 1, and `phasecool.load`."""

import json
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest

import phasecool
from phasecool.kernels import ROW
from phasecool.records import Recorder, reading
from phasecool.records.writing import _without_passwords
from phasecool.runner import Event
from support import ROOT, make_config

NAMES = ("z/../axis", '鼓 <b>"$x$"')


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    mode = make_config().to_dict()["mode"][0]
    modes = [{**mode, "name": NAMES[0]}, {**mode, "name": NAMES[1], "frequency_hz": 150e3, "cooling_rate_per_s": 20}]
    config = phasecool.load_config({"loop": {"duration_s": 1}, "mode": modes})
    path = tmp_path_factory.mktemp("record") / "run.h5"
    return config, phasecool.run(config, dry_run=True, record=path), path


@pytest.fixture
def copy(run, tmp_path):
    path = tmp_path / "copy.h5"
    path.write_bytes(run[2].read_bytes())
    return path


def test_plain_h5py_finds_the_frozen_format_and_the_docs_name_all_of_it(run):
    config, _, path = run
    per_tick = {"time_s", "tick", "lateness_s", "duration_s"}
    per_mode = {"sample_time_s", "x_v", "y_v", "flags", "phase_rad", "amplitude_v", "cooling_rate_per_s", "state"}
    per_mode |= {"cause", "occupancy", "true_occupancy", "reference_frequency_hz", "estimated_frequency_hz"}
    per_mode |= {"innovation", "write_delay_s"}
    docs = (ROOT / "docs" / "records.md").read_text(encoding="utf-8")
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("phasecool record", 1)
        assert (file.attrs["software_version"], file.attrs["status"]) == (phasecool.__version__, b"completed")
        assert phasecool.load_config(json.loads(file.attrs["config"])) == config
        assert tuple(file["modes/name"].asstr()) == NAMES
        assert all(file["ticks"][name].shape == (1000,) for name in per_tick)
        assert all(file["ticks"][name].shape == (1000, 2) for name in per_mode)
        assert all(dataset.attrs["units"] and dataset.attrs["description"] for dataset in file["ticks"].values())
        for name in (*file.attrs, *file["ticks"], *file["events"], *file["modes"]):
            assert f"`{name}`" in docs


def test_load_gives_what_the_run_did(run):
    config, result, path = run
    record = phasecool.load(path)
    assert (record.status, record.modes, record.ticks, record.dropped_rows) == ("completed", NAMES, 1000, 0)
    assert record.dry_run and record.virtual_clock
    assert abs(datetime.now(UTC) - record.start_time) < timedelta(minutes=10)
    assert record.units["x_v"] == "V" and set(record) == set(record.read())
    assert record["time_s"] == pytest.approx(np.arange(1000) * 1e-3)
    for mode, found in zip(config.modes, result.modes, strict=True):
        rows = record.read(mode=mode.name, start=500)
        assert rows["temperature_k"].mean() == pytest.approx(found.temperature_k, rel=1e-5)
        assert rows["true_occupancy"].mean() == pytest.approx(found.true_occupancy, rel=1e-5)
        assert np.all(rows["amplitude_v"] == mode.amplitude_v)
        assert np.all(rows["reference_frequency_hz"] == mode.frequency_hz)
        law_rad = phasecool.law.optimal_phase(rows["x_v"], -rows["y_v"], mode.depth_b)
        assert np.exp(1j * rows["phase_rad"]) == pytest.approx(np.exp(1j * law_rad))
        assert (mode.name, "cooling") in [(event.mode, event.message) for event in record.events]


def test_a_record_that_a_notebook_holds_open_in_h5py_is_read(run):
    with h5py.File(run[2]) as file:
        assert np.array_equal(phasecool.load(run[2])["x_v"], file["ticks/x_v"])


def test_rows_and_modes_are_picked_as_in_a_list(run, monkeypatch):
    record = phasecool.load(run[2])
    whole = record["x_v"]
    monkeypatch.setattr(reading, "_VALUES_AT_ONCE", 600)
    assert np.array_equal(record["x_v", NAMES[1]], whole[:, 1])
    assert np.array_equal(record["x_v", -1], whole[:, 1])
    for start, stop in ((-10, None), (5, 700), (700, 5), (5000, None)):
        assert np.array_equal(record.read(["x_v"], start=start, stop=stop)["x_v"], whole[start:stop])
    with pytest.raises(phasecool.InputError, match="Did you mean 'phase_rad'"):
        record["phase"]
    with pytest.raises(phasecool.InputError, match="no mode 2"):
        record["x_v", 2]
    with pytest.raises(phasecool.InputError, match=r"no mode 0\.0"):
        record["x_v", 0.0]


def test_a_record_never_gives_the_rows_of_a_later_run_of_its_name(copy):
    record = phasecool.load(copy)
    with h5py.File(copy, "r+") as file:
        file["ticks/y_v"].resize(900, axis=0)
    with pytest.raises(phasecool.InputError, match="cut short"):
        record["y_v"]
    copy.unlink()
    phasecool.run(record.config, dry_run=True, record=copy)
    for read in (lambda: record["x_v"], lambda: record.events):
        with pytest.raises(phasecool.InputError, match="replaced"):
            read()


@pytest.mark.parametrize(
    ("name", "message"), [("taken.h5", "never overwrites"), ("no/run.h5", "no folder"), ("", "is a folder")]
)
def test_a_bad_path_is_refused_and_nothing_is_touched(tmp_path, name, message):
    (tmp_path / "taken.h5").write_text("precious")
    with pytest.raises(phasecool.InputError, match=message):
        phasecool.run(make_config(), dry_run=True, record=tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: path.write_text("format = 1"), "not HDF5"),
        (lambda path: path.write_bytes(path.read_bytes()[:300_000]), "cut short"),
        (lambda path: h5py.File(path, "w").close(), "not a phasecool record"),
    ],
)
def test_a_file_that_is_no_record_gets_its_cause_named(copy, spoil, message):
    spoil(copy)
    with pytest.raises(phasecool.InputError, match=message):
        phasecool.load(copy)


def test_a_newer_format_asks_for_an_upgrade(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(phasecool.InputError, match=r"format 3.*Upgrade"):
        phasecool.load(copy)


def test_a_missing_column_is_damage(copy):
    with h5py.File(copy, "r+") as file:
        del file["ticks/y_v"]
    with pytest.raises(phasecool.InputError, match="damaged"):
        phasecool.load(copy)


def test_columns_that_a_kill_left_uneven_are_cut_to_the_shortest(copy):
    with h5py.File(copy, "r+") as file:
        file["ticks/y_v"].resize(900, axis=0)
    assert {len(values) for values in phasecool.load(copy).read().values()} == {900}


def test_long_text_is_cut_between_characters_and_wild_numbers_are_kept(tmp_path):
    recording = Recorder(tmp_path / "run.h5", make_config(), dry_run=False, may_wait=False)
    rows = np.zeros((1, 1), ROW)
    rows["time_s"], rows["x_v"], rows["occupancy"] = 3600, 1e200, 1e300
    recording.add_rows(rows)
    recording.add_event(Event(1.0, "alarm", "", "Γ" * 600))
    assert recording.close("failed", "é" * 2000, 1) == 0
    record = phasecool.load(tmp_path / "run.h5")
    assert record.events == (Event(1.0, "alarm", "", "Γ" * 498 + "..."),)
    assert record.message == "é" * 998 + "..."
    assert (record["x_v", 0][0], record["occupancy", 0][0]) == (1e200, np.inf)
    assert timedelta(minutes=60) <= datetime.now(UTC) - record.start_time < timedelta(minutes=65)


def test_passwords_stay_out():
    config = {"mqtt": {"host": "h", "password": "x"}, "mode": [{"demodulator": {"ssh_password": "y"}}]}
    assert _without_passwords(config) == {"mqtt": {"host": "h"}, "mode": [{"demodulator": {}}]}
