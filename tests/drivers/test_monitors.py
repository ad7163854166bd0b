"""A Zurich and a second SRS as a monitor, through their emulators."""

import threading
import time

import numpy as np
import pytest

import phasecool
from in_process import run_here
from phasecool.kernels import State
from phasecool.rig import WallClock
from phasecool_drivers.srs.driver import _Reader
from phasecool_sim.emulators.rig import EmulatedRig
from support import make_config, wait_until
from zurich_support import ADDRESS, zurich_config

KEYS = {"thermal_rms_v": 0.02, "noise_v_per_rthz": 1e-6, "bandwidth_hz": 159.2}
SRS = {"driver": "srs", "address": "TCPIP::127.0.0.1::15024::SOCKET", **KEYS}
ZURICH = {"driver": "zurich", "address": "emulated://127.0.0.1:1/dev5678", **KEYS}
SECOND_INPUT = {"address": ADDRESS, "model": "uhfli", "input": 2}
CALM = {"loop.duration_s": 2, "loop.interval_s": 0.01, "safety.timeout_s": 20}
LOW_FLOOR = {"mode.linewidth_hz": 1e-5}  # as bundled, the steady state is an eighth of this seed's start


def srs_rig(monitor, **changes):
    return phasecool.load_config("srs", {**CALM, "mode.cooling_rate_per_s": 3, "mode.monitor": monitor, **changes})


def run(config, on_ready=lambda rig: None):
    with EmulatedRig(config, any_port=True, habits=["instant"]) as rig:
        result, rows = run_here(rig.config, WallClock(), lambda: on_ready(rig))
    assert result.status == "completed", result.message
    return result, rows[:, 0]


def in_loop_share(rows):
    """The in-loop detector has next to no noise here, so it shows the truth."""
    is_read = np.isfinite(rows["out_of_loop_occupancy"])
    assert is_read.sum() > 10
    return np.median(rows["out_of_loop_occupancy"][is_read] / rows["occupancy"][is_read])


@pytest.mark.parametrize(
    "config",
    [
        lambda: srs_rig(SRS, **LOW_FLOOR),
        lambda: srs_rig(ZURICH, **LOW_FLOOR),
        lambda: zurich_config("uhfli", overrides={**CALM, "mode.monitor": {**ZURICH, **SECOND_INPUT}}),
    ],
    ids=["a second SRS", "a Zurich of its own", "the Zurich's second input"],
)
def test_an_instrument_serves_as_a_monitor(config):
    result, rows = run(config())
    assert in_loop_share(rows) == pytest.approx(1, abs=0.1)
    assert rows["occupancy"][-1] < rows["occupancy"][0] / 10
    assert result.modes[0].out_of_loop_temperature_k > 0
    wait_until(lambda: all(each.name != "phasecool monitors" for each in threading.enumerate()))


def monitor_server(rig):
    return rig.servers[rig.config.modes[0].monitor.instrument]


def test_a_monitor_that_is_lost_holds_no_drive_and_ends_no_run():
    config = srs_rig(SRS, **{"safety.reconnect_for_s": 0})
    result, rows = run(config, lambda rig: monitor_server(rig).inject("restart", 60))
    assert (rows["state"][5:] == State.COOLING).all()
    assert result.modes[0].out_of_loop_temperature_k is None


def test_a_monitor_whose_driver_blocks_stops_no_tick(monkeypatch):
    read, ticks_meanwhile = _Reader.read, []

    async def blocking(reader):
        if threading.current_thread().name != "phasecool monitors":
            ticks_meanwhile.append(1)
        while threading.current_thread().name == "phasecool monitors" and len(ticks_meanwhile) < 30:
            time.sleep(0.01)
        return await read(reader)

    monkeypatch.setattr(_Reader, "read", blocking)
    _, rows = run(srs_rig(SRS))
    assert np.isnan(rows["monitor_x_v"][:20]).all()
    assert (rows["state"][5:] == State.COOLING).all()
    assert in_loop_share(rows) == pytest.approx(1, abs=0.1)


def test_a_monitor_comes_back_after_a_restart():
    config = srs_rig(SRS, **{"loop.duration_s": 3, "safety.reconnect_for_s": 0})
    _, rows = run(config, lambda rig: monitor_server(rig).inject("restart", 0.3))
    assert np.isfinite(rows["out_of_loop_occupancy"][-50:]).any()


def test_an_srs_monitor_follows_a_zurich_that_retunes():
    changes = {"loop.law": "pll", "loop.duration_s": 3, "mode.simulated.frequency_schedule": [[0, 20]]}
    changes["mode.tuning.pll_damping"] = 1.5  # it pulls in by the tick, and a busy PC gives it few
    monitor = {**SRS, "bandwidth_hz": 53, "filter_order": 2}
    _, rows = run(zurich_config(overrides={**CALM, **changes, "mode.cooling_rate_per_s": 0.5, "mode.monitor": monitor}))
    assert rows["reference_offset_hz"][-1] > 15  # the law leaves up to 4.4 Hz standing
    assert in_loop_share(rows[len(rows) // 2 :]) == pytest.approx(1, abs=0.1)  # left where it was, it would read 0.77


def test_a_demodulator_that_is_switched_off_holds_no_drive_on_the_same_zurich():
    def switch_off(rig):
        with rig.plant():
            emulator = monitor_server(rig).emulator
            emulator.nodes.values["demods/2/enable"] = 0
            emulator.signals.rewire(rig.now())

    changes = {**CALM, "loop.duration_s": 2.5, "mode.monitor": {**ZURICH, **SECOND_INPUT}}
    result, rows = run(zurich_config("uhfli", overrides=changes), switch_off)
    assert not (rows["flags"] & phasecool.ports.Flag.DISCONNECTED).any()
    assert result.modes[0].out_of_loop_temperature_k is None


def test_a_second_channel_of_a_replayed_trace_serves_as_a_monitor(tmp_path):
    tone = np.sqrt(2) * np.cos(2 * np.pi * 0.1 * np.arange(50_000))
    np.savez(tmp_path / "two.npz", near=0.3 * tone, far=0.1 * tone, fs=1e6)
    table = {"driver": "replay", "address": str(tmp_path / "two.npz"), "thermal_rms_v": 1, "bandwidth_hz": 2e3}
    table["filter_order"] = 3
    config = make_config(demodulator={**table, "channel": "near"}, monitor={**table, "channel": "far"})
    (found,) = phasecool.run(config).modes
    assert found.out_of_loop_temperature_k == pytest.approx(found.temperature_k / 9, rel=1e-3)
