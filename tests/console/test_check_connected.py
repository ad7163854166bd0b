"""`check --connect` and `--loopback`, on good rigs and on bad ones."""

import asyncio
import math
import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import pytest

from check_support import saved
from compatibility.test_surface_2 import assert_fields
from phasecool.design import highest_rate_per_s
from phasecool.rig import Rig, WallClock, claim
from phasecool.runner import LocalRunner
from phasecool.session.checking import loopback, round_trips
from phasecool_drivers.zurich import ZurichDriver
from phasecool_sim.emulators.rig import EmulatedRig
from phasecool_sim.emulators.zurich.signals import Signals
from support import cli, cli_json, wait_until
from zurich_support import zurich_config

# So weak an actuator that the test's time limit is far off, however busy the PC.
WEAK = {"mode.cooling_rate_per_s": 0.02, "mode.generator.rate_per_s_per_v": 1, "safety.timeout_s": 10}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(loopback, "PAUSES_S", (0.1, 0.3))
    monkeypatch.setattr(round_trips, "_MOST_TICKS", 20)


@pytest.fixture
def spoil(monkeypatch):
    """Replaces the generator's `write` or `off` by a function of the real port, and runs the loop in this process."""
    monkeypatch.setattr("phasecool.session.runners.ProcessRunner", lambda plan, _: LocalRunner(plan, WallClock()))
    real = ZurichDriver.generator

    def replace(method, broken):
        def generator(driver, mode):
            port = real(driver, mode)
            return SimpleNamespace(**{"write": port.write, "off": port.off, method: partial(broken, port)})

        monkeypatch.setattr(ZurichDriver, "generator", generator)

    return replace


@pytest.fixture
def check(tmp_path):
    return lambda rig, flag, exit_code=0: cli_json("check", saved(tmp_path, rig.config), flag, exit_code=exit_code)


@pytest.mark.parametrize(
    ("name", "identities"), [("zurich", ["MFLI"]), ("srs", ["SR865A", "33522B"]), ("redpitaya", ["Red Pitaya"])]
)
def test_connecting_identifies_and_times_and_never_drives(check, phasecool_emulate, name, identities):
    still = {"mode.linewidth_hz": 0, "mode.simulated.initial_occupancy": 1e6, "safety.timeout_s": 10}
    rig = phasecool_emulate(name, {**still, "loop.interval_s": 0.002}, latency_s=0.005)
    result = check(rig, "--connect")
    assert all(part in each["identity"] for part, each in zip(identities, result["instruments"], strict=True))
    (mode,) = result["modes"]
    assert min(mode["read_s"], mode["write_s"]) > 0.005
    assert result["timing"]["shortest_interval_s"] >= result["timing"]["tick_median_s"] > 0.01
    assert 0 < mode["max_cooling_rate_per_s"] < 100
    assert any("cannot keep up" in warning for warning in result["warnings"])
    assert rig.true_occupancy() == pytest.approx(1e6, rel=1e-9)


def test_the_simulator_can_be_connected_but_not_looped_back():
    assert "sim: simulated plant" in cli("check", "membrane", "--connect").stdout
    assert "needs a mode with a real generator" in cli_json("check", "membrane", "--loopback", exit_code=2)["message"]


def test_too_high_a_rate_for_the_instruments_is_warned_of(check, phasecool_emulate):
    rig = phasecool_emulate(zurich_config(overrides={"mode.cooling_rate_per_s": 50}), latency_s=0.012)
    assert any("too high for these instruments" in warning for warning in check(rig, "--connect")["warnings"])


@pytest.mark.parametrize(
    ("law", "interval_s", "delay_s", "corner_hz"),
    [("paper", 0.05, 0, 200), ("paper", 0.01, 0.04, 200), ("paper", 0.01, 0, 2), ("kalman", 0.05, 0.04, 2)],
)
def test_the_highest_rate_is_where_plain_check_starts_to_warn(tmp_path, law, interval_s, delay_s, corner_hz):
    keys = {
        "loop.law": law,
        "loop.interval_s": interval_s,
        "mode.generator.delay_s": delay_s,
        "mode.demodulator.bandwidth_hz": corner_hz,
    }
    config = zurich_config(overrides=keys)
    rate_per_s = highest_rate_per_s(config, interval_s, delay_s, config.modes[0].demodulator.low_pass)
    below, above = (
        cli("check", saved(tmp_path, config), "--set", f"mode.cooling_rate_per_s={factor * rate_per_s}").stderr
        for factor in (0.99, 1.01)
    )
    assert "too high" not in below and "too high" in above


def test_an_instrument_that_is_gone_or_taken_is_status_3(check):
    with EmulatedRig(zurich_config(), any_port=True) as rig, claim(Rig(rig.config, WallClock())):
        assert "Another phasecool" in check(rig, "--connect", 3)["message"]
    assert "Cannot reach" in check(rig, "--connect", 3)["message"]


def test_an_overloaded_input_fails(check, phasecool_emulate, monkeypatch):
    monkeypatch.setattr(round_trips, "_LONGEST_S", 0.1)
    rig = phasecool_emulate(zurich_config(overrides={"mode.demodulator.thermal_rms_v": 5}))
    assert "readings were overloaded" in check(rig, "--connect", 3)["message"]


@pytest.mark.slow
def test_a_good_loopback_passes_for_each_mode(check, phasecool_emulate):
    rig = phasecool_emulate(zurich_config(outputs=(1, 1), overrides=WEAK), loopback=True)
    for mode in check(rig, "--loopback")["modes"]:
        test = mode["loopback"]
        assert test["passed"] and test["gain"] == pytest.approx(1, abs=0.01) and test["step_error_deg"] < 0.1
        assert rig.drive_v(mode["name"]) == 0


@pytest.mark.parametrize("slip_hz", [0.05, -1.3, 17])
def test_a_slipping_clock_is_found_and_measured(check, phasecool_emulate, monkeypatch, slip_hz):
    against = Signals._against

    def slipping(self, *arguments):
        phase_rad, _ = against(self, *arguments)
        return phase_rad + math.tau * slip_hz * self._rewired_s, slip_hz

    monkeypatch.setattr(Signals, "_against", slipping)
    result = check(phasecool_emulate(zurich_config(overrides=WEAK), loopback=True, habits=["instant"]), "--loopback", 3)
    assert "slips against the reference" in result["message"]
    assert result["modes"][0]["loopback"]["slip_hz"] == pytest.approx(slip_hz, rel=0.05)
    assert_fields("a checked mode's loopback", result["modes"][0]["loopback"])


async def blanking(port, phase_rad, amplitude_v):
    await port.off()
    await asyncio.sleep(0.05)
    await port.write(phase_rad, amplitude_v)


def scaled(phase=1.0, amplitude=1.0):
    return lambda port, phase_rad, volts: port.write(phase * phase_rad, amplitude * volts)


def after_writing(action):
    async def write(port, phase_rad, amplitude_v):
        await port.write(phase_rad, amplitude_v)
        action()

    return write


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("write", scaled(phase=-1), "Set demodulator.conjugate = true"),
        ("write", scaled(phase=1.05), "steps of 90° read as 94.5°"),
        ("write", scaled(amplitude=2), "is 2 times what was asked for"),
        ("off", lambda _: asyncio.sleep(0), "THE TONE STAYS ON"),
    ],
)
def test_a_bad_generator_fails_with_its_cause(check, phasecool_emulate, spoil, method, broken, message):
    spoil(method, broken)
    result = check(phasecool_emulate(zurich_config(overrides=WEAK), loopback=True), "--loopback", 3)
    assert message in result["message"] and "\n" not in result["message"]


def test_a_generator_that_blanks_at_each_step_fails(check, phasecool_emulate, spoil):
    spoil("write", blanking)
    slow_filter = zurich_config(overrides={**WEAK, "mode.demodulator.bandwidth_hz": 10})
    result = check(phasecool_emulate(slow_filter, loopback=True, habits=["instant"]), "--loopback", 3)
    assert "during a phase step" in result["message"]


@pytest.mark.parametrize(("model", "load_ohm"), [("SR865A", 50), ("SR844", 50), ("SR844", None)])
def test_the_loopback_allows_for_the_inputs_impedance(check, phasecool_emulate, model, load_ohm):
    keys = {"mode.demodulator.model": model, "mode.generator.load_ohm": load_ohm, "mode.frequency_hz": 200e3}
    result = check(phasecool_emulate("srs", WEAK | keys, loopback=True), "--loopback")
    assert result["modes"][0]["loopback"]["gain"] == pytest.approx(1, abs=0.02)
    assert any("gets 2 times max_v" in warning for warning in result["warnings"]) == bool(load_ohm)


def test_an_inverted_y_passes_once_the_config_says_so(check, phasecool_emulate):
    config = zurich_config(overrides={**WEAK, "mode.demodulator.conjugate": True})
    assert check(phasecool_emulate(config, loopback=True), "--loopback")["modes"][0]["loopback"]["passed"]


def test_with_the_actuator_left_in_it_stops_at_once_and_barely_warms_the_mode(check):
    config = zurich_config(overrides={"mode.cooling_rate_per_s": 50, "mode.linewidth_hz": 0})
    with EmulatedRig(config, any_port=True) as rig:
        message = check(rig, "--loopback", 3)["message"]
        with rig.plant() as plant:
            assert (plant.tone_v(0), plant.take_peak_occupancy(0) < math.e * 1e6) == (0, True)
            assert plant.occupancy(0) != pytest.approx(1e6, rel=1e-6)
    assert "did not come back. Unplug the actuator" in message


def test_a_test_that_drags_on_is_cut_short_with_the_tone_off(check, phasecool_emulate, monkeypatch):
    monkeypatch.setattr(loopback, "_MOST_EXPOSURE", 1e-4)
    rig = phasecool_emulate(zurich_config(overrides=WEAK), loopback=True)
    assert "cut short" in check(rig, "--loopback", 3)["message"]
    assert rig.drive_v() == 0


def test_an_instrument_lost_with_the_tone_on_is_silenced_anew(check, phasecool_emulate, spoil):
    rig = phasecool_emulate(zurich_config(overrides=WEAK), loopback=True)
    spoil("write", after_writing(lambda: rig.inject("drop")))
    assert "Lost zurich" in check(rig, "--loopback", 3)["message"]
    assert rig.drive_v() == 0


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_stops_the_test_with_the_tone_off(check, phasecool_emulate, spoil, name):
    rig = phasecool_emulate(zurich_config(overrides=WEAK), loopback=True)
    spoil("write", after_writing(lambda: signal.raise_signal(getattr(signal, name))))
    assert check(rig, "--loopback", 130)["status"] == "stopped"
    assert rig.drive_v() == 0


@pytest.mark.parametrize("name", [name for name in ("SIGKILL", "SIGSTOP") if hasattr(signal, name)])
@pytest.mark.slow
def test_the_tone_goes_off_when_the_command_is_killed_or_frozen(phasecool_emulate, tmp_path, name):
    long_dwells = zurich_config(overrides={**WEAK, "mode.generator.delay_s": 0.5, "safety.timeout_s": 3})
    rig = phasecool_emulate(long_dwells, loopback=True)
    command = [sys.executable, "-m", "phasecool_console", "check", saved(tmp_path, rig.config), "--loopback"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: rig.drive_v() or process.poll() is not None, timeout_s=150)
            assert process.poll() is None
            process.send_signal(getattr(signal, name))
            wait_until(lambda: rig.drive_v() == 0)
        finally:
            process.kill()
