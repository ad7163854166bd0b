"""Files of the second release, which every later version must read as this one does. None may ever be changed.

The two records, a full and a compact one, are of the same dry run: two modes, a monitor on the first, logged values,
a scan and a reheat. Each is the file as it was written, in gzip. The scan's and the reheat's figures are the ones that
the run returned.
"""

import gzip
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import phasecool
from compatibility.test_format_1 import flat
from phasecool.analysis.report import analyse, to_dict

FOLDER = Path(__file__).parent
THIRD_LAST_TICK_OF_Z = {
    "tick": 466,
    "x_v": -3.0578986e-4,
    "temperature_k": 0.54782302,
    "usable": 1,
    "heating_k_per_s": 16.964386,
    "heating_factor": 1,
    "pickup_x_v": 0,
    "pickup_y_v": 0,
    "monitor_x_v": -3.8611139e-5,
    "monitor_y_v": -8.7270973e-4,
    "out_of_loop_occupancy": 198654.53,
    "out_of_loop_temperature_k": 0.57203483,
}
THIRD_LAST_BLOCK_OF_Z = {
    "tick": 425,
    "last_tick": 448,
    "last_time_s": 4.48,
    "ticks": 24,
    "gap_s": 0.01,
    "cause": 1,
    "reading_occupancy": 715145.81,
    "peak_reading_occupancy": 2194253.75,
    "temperature_k": 2.0589788,
    "out_of_loop_temperature_k": 2.0721440,
}


@pytest.fixture(scope="module", params=[1, 2], ids=["full", "compact"])
def record(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("released") / "run.h5"
    path.write_bytes(gzip.decompress((FOLDER / f"format-{request.param}-measured.h5.gz").read_bytes()))
    return phasecool.load(path)


@pytest.mark.parametrize("name", ["format-1-lab.toml", "format-1-board.toml"])
def test_a_config_keeps_every_value(name):
    written = flat(tomllib.loads((FOLDER / name).read_text(encoding="utf-8")))
    read = flat(phasecool.load_config(FOLDER / name).to_dict())
    assert {place: read.get(place) for place in written} == written


def test_a_record_opens_whole(record):
    assert (record.status, record.modes, record.dropped_rows) == ("stopped", ("z", "x ⊥"), 0)
    assert (record.block_s, record.ticks, record.single_ticks.ticks) in [(None, 469, 469), (0.25, 28, 61)]
    parts = [("ticks", record.single_ticks, THIRD_LAST_TICK_OF_Z)]
    parts += [("blocks", record, THIRD_LAST_BLOCK_OF_Z)] if record.block_s else []
    with h5py.File(record.path) as file:
        for group, view, known in parts:
            rows = view.read()
            for name, dataset in file[group].items():
                assert np.array_equal(rows[name], dataset, equal_nan=True), name
                assert view.units[name] == dataset.attrs["units"], name
            assert {name: rows[name][-3].flat[0] for name in known} == pytest.approx(known, rel=1e-6)
    assert len(record.events) == 104
    assert {name: np.round(each, 9).tolist() for name, each in record.logged.items()} == {
        "pressure_mbar": [[0.01, 4.69], [2e-6, 1.5e-6]],
        "T (°C)": [[2.42], [21.5]],
    }


def test_a_report_finds_its_scan_its_reheat_and_its_settings(record):
    analysis = analyse(record)
    scan, reheat = analysis.notes.measurements
    assert (scan.status, scan.key, scan.values.tolist()) == ("completed", "cooling_rate_per_s", [10, 20])
    assert scan.temperature_k.ravel() == pytest.approx([1.3146966, 0.69382532, 0.64150828, 0.98308789])
    assert (scan.temperature_k_error[1, 0], scan.tripped.any()) == (pytest.approx(0.77892676), False)
    assert scan.warnings == ["dwell_s is under 20/Γ, so the errors are rough. Raise it."]
    assert (reheat.start_s, reheat.releases, reheat.ended_early) == (2.42, 3, 0)
    assert (reheat.time_s[-1], *reheat.temperature_k[-1]) == pytest.approx((0.34, 5.2736171, 5.1934676))
    assert list(vars(reheat.modes[1]).values()) == pytest.approx(["x ⊥", 23.198943, 16.426709, 18.849556])
    periods = to_dict(analysis)["modes"][0]["periods"]
    assert [period["cooling_rate_per_s"] for period in periods[:5]] == [15, 10, 20, 15, 0]
