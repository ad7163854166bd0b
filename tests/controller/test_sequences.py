"""`reheat` and `scan`, judged by the simulated plant."""

import dataclasses
import itertools
from concurrent.futures import Future

import numpy as np
import pytest

import phasecool
import sequences as benchmark
from phasecool import InputError
from phasecool.analysis import from_events
from phasecool.kernels import State
from phasecool.session import Steering, Supervisor
from support import ROOT, make_config

OFFSET, RATE = "mode.generator.phase_offset_deg", "mode.cooling_rate_per_s"
MODE = make_config().modes[0]
HEATING_K_PER_S = 2 * np.pi * 0.01 * 1e6 * MODE.kelvin_per_quantum
COOLED_K = HEATING_K_PER_S / 30


def dry(overrides=None, **options):
    return phasecool.start(make_config(overrides), dry_run=True, **options)


def spans_of(is_so):
    """The first row and the length of each stretch."""
    starts, stops = np.flatnonzero(np.diff(is_so, prepend=False, append=False)).reshape(-1, 2).T
    return starts, stops - starts


def test_releases_are_timed_by_the_tick_marked_and_kept_with_their_result(tmp_path):
    with dry(record=tmp_path / "run.h5") as run:
        found = run.reheat(off_s=0.1, on_s=0.2, repeats=40)
        assert run.state == "cooling"
    (mode,), record = found.modes, phasecool.load(tmp_path / "run.h5")
    assert mode.heating_k_per_s == pytest.approx(HEATING_K_PER_S, abs=2.5 * mode.heating_k_per_s_error)
    assert mode.heating_k_per_s_error < 0.12 * HEATING_K_PER_S
    assert found.temperature_k[-1, 0] == pytest.approx(COOLED_K + 0.1 * HEATING_K_PER_S, rel=0.4)
    starts, lengths = spans_of(record["amplitude_v", 0] == 0)
    assert (len(starts), set(lengths), set(np.diff(starts))) == (40, {100}, {300})
    assert [event.time_s for event in record.events if event.key == "release"] == record["time_s"][starts].tolist()
    (kept,) = from_events(record.events, record.modes)
    assert repr(kept) == repr(found) and kept.temperature_k == pytest.approx(found.temperature_k)
    assert found.to_xarray()["heating_k_per_s"].item() == found.to_pandas()["heating_k_per_s"].item()


def test_the_rate_is_measured_and_not_taken_from_the_config():
    with dry(
        {
            "loop.law": "kalman",
            "mode.demodulator.thermal_rms_v": 1,
            "mode.demodulator.noise_v_per_rthz": 1e-4,
            "mode.simulated.linewidth_factor": 4,
        }
    ) as run:
        (mode,) = run.reheat(0.1, 0.2, 30).modes
    assert mode.heating_k_per_s == pytest.approx(4 * mode.predicted_heating_k_per_s, rel=0.25)


def test_a_release_ends_early_when_the_mode_gets_too_warm():
    with dry() as run:
        run.wait(0.6)
        found = run.reheat(off_s=2, on_s=0.3, repeats=20, max_temperature_k=12 * COOLED_K)
        warmest_k = run.recent(run.time_s - 0.6)["temperature_k"].max()
    # Unchecked, the mean would reach five times the limit. Between two looks, noise adds a sixth of it, RMS.
    assert found.ended_early >= 18 and warmest_k < 2 * 12 * COOLED_K
    assert found.modes[0].heating_k_per_s == pytest.approx(HEATING_K_PER_S, rel=0.2)


@pytest.mark.slow
def test_the_noise_that_ends_a_release_early_does_not_raise_the_rate():
    config = phasecool.load_config("membrane")
    with phasecool.start(config, dry_run=True) as run:
        found = run.reheat(off_s=0.15, on_s=0.15, repeats=250, max_temperature_k=4)
    assert found.ended_early > 125
    assert found.modes[0].heating_k_per_s == pytest.approx(2 * np.pi * 0.0098 * 293, rel=0.2)


def test_a_scan_marks_a_trip_cools_again_and_puts_the_key_back(tmp_path):
    with dry({OFFSET: 5}, record=tmp_path / "run.h5") as run:
        scan = run.scan(OFFSET, np.array([0, 180, 60]), dwell_s=8)
        assert (run.status, run.state) == ("running", "cooling")
    assert (scan.status, scan.tripped.tolist(), scan.values.tolist()) == (
        "completed",
        [False, True, False],
        [0, 180, 60],
    )
    assert scan.temperature_k[:, 0] == pytest.approx([COOLED_K, np.nan, 2 * COOLED_K], rel=0.3, nan_ok=True)
    record = phasecool.load(tmp_path / "run.h5")
    assert [event.value for event in record.events if event.kind == "setting"] == [0, 180, 5, 60, 5]
    assert (record["state"] == State.TRIPPED).any()
    (kept,) = from_events(record.events, record.modes)
    assert repr(dataclasses.replace(kept, key=OFFSET)) == repr(scan)
    assert scan.to_xarray()["temperature_k"].sel(value=60).item() == scan.to_pandas()["temperature_k"][60]


@pytest.mark.parametrize("detector", [{}, {"mode.monitor.thermal_rms_v": 0.05, "mode.monitor.noise_v_per_rthz": 1e-5}])
def test_a_scan_gives_the_true_temperature_through_noise_and_a_filter(detector):
    config = phasecool.load_config("membrane", detector)  # whose readings are 20% high
    with phasecool.start(config, dry_run=True) as run:
        found_k = run.scan(OFFSET, [0], 30).temperature_k[0, 0]
        true_k = run.recent(30)["true_occupancy"].mean() * config.modes[0].kelvin_per_quantum
    assert found_k == pytest.approx(true_k, rel=0.02)


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec((ROOT / "docs/measuring.md").read_text("utf-8").split("```python")[1].split("```")[0], {})
    assert capsys.readouterr().out.count("completed") == 2


def test_a_scan_takes_one_mode_of_several_and_any_live_key():
    config = phasecool.load_config("tweezer")
    with phasecool.start(config, dry_run=True) as run:
        first = config.modes[0]
        scan = run.scan(f"mode.{first.name}.cooling_rate_per_s", [first.cooling_rate_per_s / 2], 0.1)
    assert scan.temperature_k.shape == scan.temperature_k_error.shape == (1, 3)
    with dry() as run:
        assert run.scan("loop.law", ["paper", "pll"], 1).values.tolist() == ["paper", "pll"]
        undriven, driven = run.scan(RATE, [0, 30], 1).temperature_k[:, 0]
    assert undriven > 5 * driven


@pytest.mark.parametrize("name", ["reheat", "scan"])
def test_an_interrupt_keeps_what_was_measured_and_leaves_the_cooling_as_it_was(name):
    def interrupt(step, share):
        if share > 0.003:
            raise KeyboardInterrupt

    arguments = {"reheat": (0.5, 0.1, 500), "scan": (OFFSET, [40] * 500, 20)}[name]
    with dry() as run:
        with pytest.raises(KeyboardInterrupt):
            getattr(run, name)(*arguments, on_progress=interrupt)
        assert run.measurements[-1].status == "stopped" and len(run.measurements[-1].temperature_k)
        run.wait(0.2)
        assert (run.recent(0.19)["state"] == State.COOLING).all()
        time_s = run.time_s
        assert run.set({OFFSET: 0}) == run.time_s == time_s  # there was nothing to change


def test_a_run_that_ends_between_two_points_keeps_the_first(monkeypatch):
    configure = Supervisor.configure

    def ending_first(supervisor, config, *rest):
        if config.modes[0].generator.phase_offset_deg == 20:
            supervisor.finish()
            return cancelled
        return configure(supervisor, config, *rest)

    (cancelled := Future()).cancel()  # as every order is, once the last rows have come
    monkeypatch.setattr(Supervisor, "configure", ending_first)
    with dry() as run:
        scan = run.scan(OFFSET, [10, 20], 0.1)
    assert (scan.status, scan.values.tolist()) == ("stopped", [10])


def test_a_scan_whose_key_cannot_be_put_back_says_so_and_keeps_its_points(monkeypatch):
    change = Steering.change

    def refusing_zero(steering, values, source):
        if 0 in values.values():
            raise InputError("Another setting has changed.")
        return change(steering, values, source)

    monkeypatch.setattr(Steering, "change", refusing_zero)
    with dry() as run:
        scan = run.scan(OFFSET, [10], 1)
    assert scan.values.tolist() == [10] and "could not be put back" in scan.warnings[-1]


def test_bad_arguments_are_refused_before_anything_changes():
    with dry() as run:
        for call, words in [
            (lambda: run.scan(RATE, [30, 1e5], 1), "Cannot scan"),
            (lambda: run.scan(RATE, [], 1), "from 1 to"),
            (lambda: run.scan(RATE, itertools.count(), 1), "from 1 to"),
            (lambda: run.scan(RATE, 30, 1), "list of values"),
            (lambda: run.scan(RATE, [30], 1e308), "dwell_s"),
            (lambda: run.scan("mode.linewidth_hz", [1], 1), "cannot change"),
            (lambda: run.scan(RATE, [30], 0), "dwell_s"),
            (lambda: run.reheat(0, 1, 5), "off_s"),
            (lambda: run.reheat(1e308, 1, 5), "off_s"),
            (lambda: run.reheat(1, 1, 2.5), "repeats"),
            (lambda: run.reheat(1, 1, 5, max_temperature_k=-1), "max_temperature_k"),
        ]:
            with pytest.raises(InputError, match=words):
                call()
        assert run.time_s == 0.001
        assert run.reheat(1, 1, 5, max_temperature_k=1e-9).status == "failed"
        run.drive_off()
        with pytest.raises(InputError, match="drive_on"):
            run.reheat(1, 1, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "case"), [(benchmark.reheats, "perfect detection, 20 of 0.1 s"), (benchmark.scans, "membrane, 1 s")]
)
def test_the_truth_lies_within_two_errors_about_95_times_in_100(measure, case):
    ratios, errors = measure(case, range(100))
    assert benchmark.coverage(ratios, errors) >= 0.9
    assert np.median(errors) < 1.6 * ratios.std()  # nor is that had by a large error


def test_a_reheat_of_an_empty_trap_asks_for_the_particle():
    with phasecool.start(phasecool.load_config("membrane", {"mode.simulated.lost_at_s": 1}), dry_run=True) as run:
        run.wait(1)
        (warning,) = run.reheat(off_s=0.2, on_s=0.1, repeats=20).warnings
    assert "still there" in warning


def test_a_tripped_points_runaway_is_not_reported_as_a_higher_pressure():
    with phasecool.start("membrane", dry_run=True) as run:
        assert run.scan(OFFSET, [180], dwell_s=2).tripped.all()
    assert not any("pressure" in warning for warning in run.result.warnings)
