"""What a run says about a wrong config."""

import re

import numpy as np
import pytest

import phasecool
from law_support import NOISE_V_PER_RTHZ, hz, noisy_config
from phasecool.analysis import Findings
from phasecool.kernels import ROW, Cause, State
from support import make_config, run_rows

NOISY = {"rate": 4, "interval": 0.05, "duration": 700}
FILTERED = {**NOISY, "demodulator": {"bandwidth_hz": hz(6), "filter_order": 4}}
BLURRED = {"rate": 30, "duration": 200, "demodulator": {"bandwidth_hz": 50, "filter_order": 4}}
QUICK = {"rate": 8, "interval": 0.01, "duration": 700}
EVEN = {"rate": 0.5, "interval": 0.5, "duration": 3000}
CLEAN = {"rate": 0.02, "interval": 10, "duration": 30_000}


def findings(config):
    result = phasecool.run(config, dry_run=True)
    assert result.status == "completed"
    return [warning for warning in result.warnings if "readings show" in warning or "detuned" in warning]


def number_after(words, text):
    return float(re.search(rf"{words} ([-+.\de]*\d)", text)[1])


@pytest.mark.parametrize("rig", [NOISY, FILTERED, BLURRED, EVEN, CLEAN])
def test_a_right_config_has_none(rig):
    assert findings(noisy_config(**rig)) == []


def test_a_mode_that_forgets_its_phase_between_readings_does_not_pass_for_a_lower_pressure():
    config = phasecool.load_config("membrane", {"mode.linewidth_hz": 480, "mode.demodulator.bandwidth_hz": 1000})
    assert [each for each in phasecool.run(config, dry_run=True).warnings if "linewidth" in each] == []


@pytest.mark.parametrize(("rig", "factor"), [(NOISY, 2), (FILTERED, 0.5), (EVEN, 2)])
def test_a_wrong_noise_figure_is_named_with_its_value(rig, factor):
    (warning,) = findings(noisy_config(**rig, simulated={"noise_factor": factor}))
    assert "noise_v_per_rthz" in warning
    assert number_after("about", warning) == pytest.approx(factor * NOISE_V_PER_RTHZ, rel=0.1)


@pytest.mark.parametrize(("rig", "factor"), [(QUICK, 2), (EVEN, 0.5), (CLEAN, 2)])
def test_a_wrong_linewidth_is_named_with_its_value(rig, factor):
    config = noisy_config(**rig, simulated={"linewidth_factor": factor})
    (warning,) = findings(config)
    assert "linewidth_hz" in warning
    assert number_after("about", warning) == pytest.approx(factor * config.modes[0].linewidth_hz, rel=0.3)


def test_noise_that_the_config_all_but_leaves_out_is_found():
    quiet = {"noise_v_per_rthz": NOISE_V_PER_RTHZ / 100}
    config = noisy_config(**{**EVEN, "rate": 0.1}, demodulator=quiet, simulated={"noise_factor": 100})
    (warning,) = findings(config)
    assert number_after("noise of about", warning) == pytest.approx(NOISE_V_PER_RTHZ, rel=0.1)


def test_an_untracked_detuning_is_named_with_the_frequency_to_set():
    (warning,) = findings(make_config({"loop.duration_s": 3}, simulated={"detuning_hz": -130}))
    assert number_after("frequency_hz to about", warning) == pytest.approx(100e3 - 130, abs=5)
    assert "kalman" in warning


def test_a_mode_that_is_still_cooling_is_not_judged():
    assert findings(noisy_config(rate=0.5, duration=15, simulated={"phase_offset_deg": 30, "rate_factor": 0.7})) == []


def uncooled(config):
    result = phasecool.run(config, dry_run=True)
    assert result.status == "completed"
    return [warning for warning in result.warnings if "did not cool" in warning]


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("paper", {"rate_factor": 0}),
        ("paper", {"rate_factor": 0, "initial_occupancy": 2e4}),
        ("paper", {"phase_offset_deg": 89}),
        ("paper", {"conjugate": True, "detuning_hz": 20}),
        ("pll", {"rate_factor": 0}),
        ("kalman", {"rate_factor": 0}),
    ],
)
def test_a_drive_that_does_not_cool_is_named(law, truth):
    (warning,) = uncooled(make_config({"loop.law": law}, simulated=truth))
    assert "phasecool calibrate" in warning


@pytest.mark.parametrize(
    ("duration_s", "mode"),
    [
        (0.002, {}),
        (0.2, {"simulated": {"rate_factor": 0}}),
        (0.4, {"simulated": {"initial_occupancy": 1e9}}),
        (0.4, {"simulated": {"rate_factor": 0.5}}),
        (1, {"simulated": {"initial_occupancy": 0}}),
        (1, {"cooling_rate_per_s": 0}),
        (1, {"linewidth_hz": 100}),
        (1, {"demodulator": {"thermal_rms_v": 1, "noise_v_per_rthz": 0.03}}),
    ],
)
def test_a_short_weak_or_idle_run_is_not_taken_for_one_that_fails(duration_s, mode):
    assert uncooled(make_config({"loop.duration_s": duration_s}, **mode)) == []


def judge(config, rows):
    found = Findings(config)
    for batch in np.array_split(rows[:, None], 37):
        found.add(batch)
    return found.warnings(config)


@pytest.mark.parametrize("stop", [slice(1000, None), slice(1000, 2950), slice(0, 2900)])
def test_the_heating_during_a_stop_is_no_failure_to_cool(stop):
    config = make_config({"loop.duration_s": 3}, linewidth_hz=0.1)
    _, rows = run_rows(config)
    rows["state"][stop], rows["driven_rate_per_s"][stop] = State.OFF, 0
    hot = np.sqrt(2e6) * np.exp(-15 * (rows["time_s"] - rows["time_s"][stop][-1]).clip(0))
    rows["envelope"][stop.start :] += hot[stop.start :]
    assert judge(config, rows) == []


def test_a_particle_that_is_lost_while_cold_is_named():
    config = phasecool.load_config("membrane")
    _, rows = run_rows(config)
    assert judge(config, rows) == []
    gone = {"mode.simulated.linewidth_factor": 0, "mode.simulated.initial_occupancy": 0}
    rows[2500:] = run_rows(phasecool.load_config(config, gone))[1][2500:]
    (warning,) = judge(config, rows)
    assert "still there" in warning


def test_a_particle_that_was_lost_before_the_guard_knew_it_is_not_put_down_to_a_low_pressure_alone():
    config = phasecool.load_config("membrane", {"mode.simulated.lost_at_s": 1, "loop.duration_s": 30})
    (warning,) = phasecool.run(config, dry_run=True).warnings
    assert "lower pressure" in warning and "still there" in warning


def test_a_run_that_was_mostly_held_says_why():
    config = make_config()
    _, rows = run_rows(config)
    rows["state"][300:], rows["driven_rate_per_s"][300:] = State.HOLDING, 0
    rows["cause"][300:400], rows["cause"][400:] = Cause.LATE, Cause.OVERLOAD
    (warning,) = judge(config, rows)
    assert "70%" in warning and "overloaded" in warning


def test_a_run_with_no_usable_reading_has_none():
    config = noisy_config()
    rows, found = np.zeros((1000, 1), ROW), Findings(config)
    rows["sample_time_s"] = rows["occupancy"] = rows["envelope"] = np.nan
    found.add(rows)
    assert found.warnings(config) == []


def test_a_filter_that_a_board_keeps_from_the_law_is_not_taken_for_less_noise():
    rig = {"rate": 0.05, "interval": 1.4, "duration": 4000}
    config = noisy_config("kalman", **rig)
    filtered = noisy_config("kalman", **rig, demodulator={"bandwidth_hz": hz(2 / rig["interval"]), "filter_order": 1})
    _, rows = run_rows(filtered)
    (warning,) = judge(config, rows)
    assert number_after("noise of about", warning) < 0.8 * NOISE_V_PER_RTHZ
    assert judge(config.model_copy(update={"loop": config.loop.model_copy(update={"runs_on": "board"})}), rows) == []
