"""With the loop on the board, the drive ends whatever fails, unless the config asks for cooling to outlast the PC."""

import contextlib
import os
import shutil
import threading

import psutil
import pytest

from board_faults import FAULTS, TIMEOUT_S, Cable, one_axis, other_pc
from board_rig import cool, supervised
from board_watching import WatchedRig, wait_for
from fault_matrix import has_ended
from phasecool import load_config
from phasecool.kernels import State
from phasecool.runner import Stop
from phasecool_drivers.redpitaya.on_board.link import Link

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not shutil.which("cc"), reason="a rehearsal needs a C compiler"),
]
KEEPS = {"safety.keep_cooling_without_pc": True}
# Where the PC's speed decides when cooling starts, capture must not be left to chance.
HARMONIC = {"mode.duffing_hz": 0}
FAINT = HARMONIC | {"mode.demodulator.thermal_rms_v": 0.005, "mode.demodulator.noise_v_per_rthz": 1e-8}
HEATS = KEEPS | FAINT | {"mode.simulated.phase_offset_deg": 180, "loop.law": "paper"}


def messages(run):
    return "\n".join(event.message for event in run.logbook.events_after(0)[0])


def hang_up_until(condition, monkeypatch):
    """The next run hangs up once its orders are on the board, and asks nothing more until then. Returns an event."""
    exchange, has_hung_up = Link.exchange, threading.Event()

    def stalling(link, *arguments):
        if link.request["orders_before"] and not has_hung_up.is_set():
            link.close()
            has_hung_up.set()
            wait_for(condition)
        return exchange(link, *arguments)

    monkeypatch.setattr(Link, "exchange", stalling)
    return has_hung_up


def cooled_occupancy(config):
    (mode,) = config.modes
    return mode.diffusion_per_s / mode.cooling_rate_per_s


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("program killed", "failed", "has died"),
        ("program frozen", "failed", "is frozen"),
        ("program told to end", "failed", "told to end"),
        ("PC killed", "holds", ""),
        ("PC frozen", "holds", ""),
        ("link cut", "failed", "network is down"),
        ("late tick", "cools again", "ticks missed"),
    ],
)
def test_the_drive_ends_within_the_timeout(fault, status, words):
    outcome = FAULTS[fault]()
    assert outcome.on_for_s <= TIMEOUT_S
    assert outcome.status == status and words in outcome.message


def test_cooling_resumes_when_the_link_is_back_and_no_row_is_lost():
    with WatchedRig(one_axis(HARMONIC | {"safety.reconnect_for_s": 100})) as rig:
        with supervised(rig.config, cable := Cable(rig.config)) as (run, batches):
            rig.cause(cable.cut)
            rig.on_after_fault()
            cable.is_cut = False
            wait_for(lambda: rig.is_driven)
            assert rig.mean_occupancies(rig.now() + 0.08, rig.now() + 0.18)[0] < 4 * cooled_occupancy(rig.config)
        cable.unplug()
    assert run.result.status == "stopped" and "Reconnected" in messages(run)
    assert sum(map(len, batches)) == run.result.ticks


def test_the_board_keeps_cooling_without_its_pc_and_the_next_run_joins_it():
    with WatchedRig(one_axis(KEEPS)) as rig:
        with other_pc(rig.config):
            wait_for(lambda: rig.is_driven)
        pid = rig.site.find().pid
        assert rig.mean_occupancies(rig.now() + 0.08, rig.now() + 0.18)[0] < 4 * cooled_occupancy(rig.config)

        stranger, _ = cool(load_config(rig.config, {"mode.frequency_hz": 131e3}))
        assert stranger.result.status == "failed" and "is still cooling" in stranger.result.message
        assert not stranger.result.drive_confirmed_off

        joined, rows = cool(load_config(rig.config, {"loop.duration_s": 0.05}))
        assert (joined.result.status, joined.runner.running.pid) == ("completed", pid)
        assert rows["time_s"].min() >= 0 and rows["time_s"].max() == pytest.approx(0.05, abs=1e-3)
        assert (rows["state"] == 1).all() and rows["occupancy"].mean() < 6 * cooled_occupancy(rig.config)
        assert joined.result.timing.missed_ticks == 0
        assert not rig.is_driven and rig.site.find() is None


SCRIPT = ("-c", "import phasecool; phasecool.start('rig.toml').wait()")


@pytest.mark.parametrize(("state", "arguments"), [("running", ()), ("stopping", ()), ("stopping", SCRIPT)])
def test_a_signal_ends_a_board_that_keeps_cooling_unless_the_pc_is_shutting_down(
    state, arguments, tmp_path, monkeypatch
):
    (tmp_path / "systemctl").write_text(f"#!/bin/sh\necho {state}\n")
    (tmp_path / "systemctl").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with WatchedRig(one_axis(KEEPS)) as rig:
        with other_pc(rig.config, *arguments) as process:
            wait_for(lambda: rig.is_driven)
            hosts = [each for each in psutil.Process(process.pid).children() if "host_process" in str(each.cmdline())]
            assert len(hosts) == bool(arguments)
            process.terminate()
            process.wait()
            wait_for(lambda: all(map(has_ended, hosts)))
        assert bool(rig.site.find()) == rig.is_driven == (state == "stopping")
        cool(load_config(rig.config, {"loop.duration_s": 0.002}))
        assert rig.site.find() is None


def test_a_board_that_keeps_cooling_is_still_guarded():
    with WatchedRig(one_axis(HEATS)) as rig:
        with other_pc(rig.config):
            wait_for(lambda: rig.changed_s)
        wait_for(lambda: rig.has_ended and not rig.is_driven)
        run, _ = cool(load_config(rig.config, {"loop.duration_s": 0.002}))
    assert any("has tripped since" in warning for warning in run.result.warnings)


def test_a_run_that_is_cut_off_from_a_cooling_board_says_that_the_drive_is_on():
    with WatchedRig(one_axis(KEEPS | HARMONIC)) as rig:
        with supervised(rig.config, cable := Cable(rig.config)) as (run, _):
            rig.cause(cable.cut)
            run.wait()
        cable.unplug()
        wait_for(lambda: rig.has_ended or (rig.now() > rig.fault_s + 3 * TIMEOUT_S and rig.is_driven))
        assert not rig.has_ended and not run.result.drive_confirmed_off
    assert "keeps cooling. Run again to join it" in run.result.message and "no stop can reach" in messages(run)


def test_a_trip_is_explained_though_the_board_had_no_room_left_for_rows(monkeypatch):
    monkeypatch.setenv("CC", "cc -DKEPT_REPORTS=4")
    with WatchedRig(one_axis(HEATS)) as rig:
        hang_up_until(lambda: rig.has_ended, monkeypatch)
        run, rows = cool(rig.config)
    assert run.result.status == "tripped" and run.result.message.startswith("x tripped")
    assert len(rows) < run.result.ticks


@pytest.mark.parametrize("overrides", [{}, KEEPS], ids=["starting anew", "joining"])
def test_a_run_that_takes_over_obeys_an_early_stop_and_is_left_alone_by_the_one_before(overrides, monkeypatch):
    monkeypatch.setattr("phasecool.session.supervisor.claim", contextlib.nullcontext)  # as on two PCs
    has_stopped = threading.Event()
    has_hung_up = hang_up_until(has_stopped.is_set, monkeypatch)
    config = one_axis(HARMONIC | overrides | {"safety.timeout_s": 0.5, "safety.reconnect_for_s": 600})
    with WatchedRig(config) as rig, supervised(rig.config) as (earlier, _):
        wait_for(has_hung_up.is_set)
        rig.wait(0.01)  # so that it has begun to tick
        with supervised(rig.config) as (later, batches):
            later.order(Stop()).add_done_callback(lambda _: has_stopped.set())
            earlier.wait()
            assert rig.site.find() == later.runner.running
    assert earlier.result.status == "failed" and "Another run has taken over" in earlier.result.message
    assert later.result.status == "stopped" and batches[-1]["state"][-1, 0] == State.OFF
    assert ("had kept running" in messages(later)) == bool(overrides)


def test_the_program_leaves_an_fpga_that_another_has_taken_over():
    with WatchedRig(one_axis()) as rig, supervised(rig.config) as (run, _):
        rig.cause(lambda: rig.emulator.restart(rig.now()))
        run.wait()
    assert run.result.status == "failed" and "Another program" in run.result.message
