"""The parts of `setup` that touch no instrument."""

import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import phasecool
from phasecool.analysis.calibration import find_detuning_hz, fit_sway, fit_wander
from phasecool.config import LowPass
from phasecool.design import review_config
from phasecool.ports import Shot
from phasecool.session import running
from phasecool.session.calibration import Calibration
from phasecool.session.logbook import Logbook
from phasecool.session.running import run_to_end
from phasecool.session.setting_up import planning
from phasecool.session.setting_up.lines import SEARCH_RATES_HZ, find_lines, save_shots
from support import make_config


def uneven_times(random, count, gap_s):
    return np.cumsum(gap_s * random.uniform(1, 2, count))


def complex_noise(random, count):
    return random.normal(size=(count, 2)) @ [1, 1j]


@pytest.mark.parametrize("detuning_hz", [-187.3, 0.4, 95.0])
def test_a_detuning_far_above_the_rate_of_the_readings_is_found(detuning_hz):
    random = np.random.default_rng(1)
    times_s = uneven_times(random, 50, 0.025)
    readings = np.exp(1j * math.tau * detuning_hz * times_s) + 0.2 * complex_noise(random, 50)
    assert find_detuning_hz(times_s, readings, 240) == pytest.approx(detuning_hz, abs=0.05)


def test_noise_has_no_detuning():
    random = np.random.default_rng(2)
    assert not any(find_detuning_hz(uneven_times(random, 50, 0.025), complex_noise(random, 50), 240) for _ in range(20))


@pytest.mark.parametrize(
    ("diffusion", "noise", "hidden"),
    [(1e-4, 1e-6, (False, False)), (1e-12, 1e-6, (True, False)), (1, 0, (False, True))],
)
def test_diffusion_and_noise_are_told_apart_or_bounded(diffusion, noise, hidden):
    random = np.random.default_rng(3)
    times_s = uneven_times(random, 2000, 0.002)
    walk = np.cumsum(np.sqrt(diffusion * np.diff(times_s, prepend=0)) * random.normal(size=2000))
    found = fit_wander(times_s, 10 + walk + math.sqrt(noise) * random.normal(size=2000))
    assert (found.is_diffusion_hidden, found.is_noise_hidden) == hidden
    for value, truth, is_bound in zip(found[::2], (diffusion, noise), hidden, strict=True):
        assert value > truth if is_bound else value == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize(("hz_per_v2", "drift"), [(-1e5, 10), (0, 10), (0, 0)])
def test_a_duffing_shift_and_a_drift_are_told_apart(hz_per_v2, drift):
    random, low_pass = np.random.default_rng(5), LowPass(3000, 4)
    times_s = uneven_times(random, 10_000, 3e-4)
    gaps_s = np.diff(times_s, prepend=0)
    mode_v = 0.1 + np.cumsum(np.sqrt(3e-5 * gaps_s) * complex_noise(random, 10_000))
    rests_hz = 300 + drift * np.cumsum(np.sqrt(gaps_s) * random.normal(size=10_000))
    turning_hz = rests_hz + hz_per_v2 * abs(mode_v) ** 2
    readings = mode_v * np.exp(1j * math.tau * np.cumsum(turning_hz * gaps_s)) / (1 + 1j * turning_hz / 3000) ** 4
    found = fit_sway(times_s, readings + 5e-4 * complex_noise(random, 10_000), low_pass, 3000)
    assert (found.hz_per_v2, found.drift_hz_per_rts) == (
        pytest.approx(hz_per_v2, rel=0.06),
        pytest.approx(drift, rel=0.4),
    )
    assert found.rest_hz == pytest.approx(rests_hz[-1], abs=1 + drift + abs(hz_per_v2) * 6e-4)
    assert fit_sway(times_s, complex_noise(random, 10_000), low_pass, 3000) is None


def shots_of(tones, sway_hz=0):
    """Each shot has the first tone `sway_hz` higher than the last shot had."""
    random, shots = np.random.default_rng(4), []
    for rate_hz in SEARCH_RATES_HZ:
        times_s = np.arange(1 << 14) / rate_hz
        volts = 1e-6 * math.sqrt(rate_hz / 2) * random.normal(size=len(times_s))
        for index, (frequency_hz, rms_v) in enumerate(tones.items()):
            frequency_hz += sway_hz * len(shots) * (index == 0)
            volts += math.sqrt(2) * rms_v * np.sinc(frequency_hz / rate_hz) * np.cos(math.tau * frequency_hz * times_s)
        shots.append(Shot(volts, rate_hz))
    return shots


def test_each_line_is_listed_once_with_none_of_its_aliases(tmp_path):
    tones = {1_474_329.0: 0.05, 130_002.0: 0.02, 310.0: 0.01}
    shots = shots_of(tones)
    lines = find_lines(shots)
    assert [line.frequency_hz for line in lines] == pytest.approx(list(tones), abs=1)
    assert [line.rms_v for line in lines] == pytest.approx(list(tones.values()), rel=0.02)

    assert [line.floor_v_per_rthz for line in lines] == pytest.approx([1e-6] * 3, rel=0.15)

    first, second = (save_shots(shots, tmp_path / "lab.toml") for _ in range(2))
    assert first != second
    assert phasecool.identify(first / "15000000-per-s.npz").tones[-1].frequency_hz == pytest.approx(1_474_329, abs=5)


def test_neither_the_aliases_of_a_swaying_line_nor_a_peak_of_the_noise_are_listed():
    bin_hz = SEARCH_RATES_HZ[1] / (1 << 14)
    like_noise_v = 1e-6 * math.sqrt(1.5 * 15 * bin_hz)  # a contrast that noise reaches once in a hundred searches
    lines = find_lines(shots_of({130e3: 0.05, 3000 * bin_hz: like_noise_v, 2000.0: 1e-3}, sway_hz=300))
    assert [line.frequency_hz for line in lines] == pytest.approx([130.6e3, 2000], abs=1)


@pytest.mark.parametrize(
    ("overrides", "timeout_s", "limit"),
    [
        ({}, 0.004, "the interval"),
        ({}, 0.1, "the slowest ticks"),
        ({"mode.generator.max_v": 0.2}, 0.004, "max_v"),
        ({"mode.generator.delay_s": 0.02}, 0.004, "the loop's delay"),
        ({"mode.frequency_hz": 300}, 0.004, "the mode's frequency"),
        ({"mode.demodulator.noise_v_per_rthz": 0.05}, 0.004, "the detection noise"),
    ],
)
def test_the_chosen_rate_names_its_limit_and_cools(overrides, timeout_s, limit):
    config = make_config({"loop.law": "kalman", "mode.demodulator.thermal_rms_v": 1} | overrides, cooling_rate_per_s=0)
    choice = planning.choose(config, 0, timeout_s, None)
    assert choice.limit == limit
    corner_hz, order = choice.low_pass
    keys = {"mode.demodulator.bandwidth_hz": corner_hz, "mode.demodulator.filter_order": order}
    keys |= {"mode.cooling_rate_per_s": choice.rate_per_s, "loop.duration_s": 600 / choice.rate_per_s}
    chosen = phasecool.load_config(config, keys)
    assert not review_config(chosen)
    (mode,) = phasecool.run(chosen, dry_run=True).modes
    assert mode.true_occupancy == pytest.approx(mode.predicted_occupancy, rel=0.35)


@pytest.mark.parametrize("rate_factor", [0.05, 1, 120])
def test_an_actuator_of_unknown_strength_is_calibrated_gently(rate_factor):
    hidden = {"mode.simulated.rate_factor": rate_factor, "mode.simulated.initial_occupancy": 1e6}
    config = make_config(hidden, linewidth_hz=1e-5, cooling_rate_per_s=10)
    calibration = Calibration(config, dry_run=True, duration_s=10, is_gain_known=False)
    run_to_end(calibration.supervisor)
    assert calibration.result().modes[0].rate_per_s_per_v == pytest.approx(100 * rate_factor, rel=0.05)
    assert np.nanmax(np.concatenate(calibration.batches)["true_occupancy"]) < 4e6


def test_an_interrupted_calibration_tells_of_a_drive_that_may_be_on(monkeypatch):
    def close_with_alarm(logbook, config, ending, warnings):
        return close(logbook, config, replace(ending, alarms=("The drive may be on.",)), warnings)

    close = Logbook.close
    monkeypatch.setattr(Logbook, "close", close_with_alarm)
    monkeypatch.setattr(running, "_log_until_ended", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises((phasecool.InstrumentError, KeyboardInterrupt), match="may be on"):
        phasecool.calibrate(make_config(), dry_run=True)


def test_an_output_that_is_slow_to_switch_on_does_not_lower_the_gain():
    calibration = Calibration(make_config(linewidth_hz=1e-6, cooling_rate_per_s=75), dry_run=True, duration_s=1)
    run_to_end(calibration.supervisor)
    rows = np.concatenate(calibration.batches)
    # The same drives, as if each pair had been ordered a tick sooner and had taken that tick to come on.
    starts = np.flatnonzero(np.diff((rows["amplitude_v"][:, 0] > 0).astype(int)) > 0)
    for name in ("amplitude_v", "driven_phase_rad"):
        rows[name][starts] = rows[name][starts + 1]
    rows["write_delay_s"][starts] += 0.001
    calibration.batches[:] = [rows]
    (found,) = calibration.result().modes
    assert (found.rate_per_s_per_v, found.delay_s) == (pytest.approx(100, rel=0.02), pytest.approx(0, abs=1e-4))
