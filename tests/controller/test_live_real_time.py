"""`phasecool.start` on the wall clock, against an emulated instrument that shows whether the drive is on."""

import ctypes
import subprocess
import sys
import urllib.request

import numpy as np
import psutil
import pytest

import phasecool
from check_support import saved
from fault_matrix import has_ended
from phasecool.kernels import Cause
from remote_support import Broker, Client, held_port
from support import make_config, wait_until

# Slow, for a loaded machine.
SLOW = {"loop.duration_s": None, "loop.interval_s": 0.03, "mode.cooling_rate_per_s": 2, "safety.timeout_s": 1.5}
# It has no __main__ guard. Its fork keeps every pipe open.
SCRIPT = """
import os, sys, time, phasecool
run = phasecool.start(sys.argv[1], record=sys.argv[2])
child = os.fork() if hasattr(os, "fork") else -1
if not child:
    time.sleep(200)
    os._exit(0)
print(child, flush=True)
sys.stdin.readline()
raise RuntimeError("the user's mistake")
"""


@pytest.fixture
def rig(phasecool_emulate):
    return phasecool_emulate(phasecool.load_config("zurich", SLOW), habits=["instant"])


def test_orders_reach_the_instrument_and_an_exception_ends_with_the_drive_off(rig):
    with pytest.raises(ZeroDivisionError), phasecool.start(rig.config) as run:
        wait_until(rig.drive_v)
        off_s = run.drive_off()
        assert run.state == "off" and run.time_s >= off_s
        wait_until(lambda: not rig.drive_v())
        run.drive_on()
        wait_until(rig.drive_v)
        _ = 1 / 0
    assert not rig.drive_v() and run.result.drive_confirmed_off


@pytest.mark.parametrize("way_out", ["exception", pytest.param("kill", marks=pytest.mark.slow)])
def test_a_script_that_dies_outside_any_block_leaves_the_drive_off(rig, tmp_path, way_out):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", saved(tmp_path, rig.config), tmp_path / "run.h5"]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as script:
        forks = [psutil.Process(pid) for pid in [int(script.stdout.readline())] if pid > 0]
        try:
            wait_until(rig.drive_v)
            ours = [each for each in script.children(recursive=True) if each not in forks]
            script.kill() if way_out == "kill" else script.stdin.close()
            wait_until(lambda: all(map(has_ended, ours)))
        finally:
            for fork in forks:
                fork.kill()
    assert not rig.drive_v()
    assert phasecool.load(tmp_path / "run.h5").status == "stopped"


@pytest.mark.slow
def test_a_killed_supervisor_is_told_and_the_loop_turns_the_drive_off(rig):
    with phasecool.start(rig.config) as run:
        wait_until(rig.drive_v)
        run._line.process.kill()
        with pytest.raises(phasecool.InstrumentError, match="died"):
            run.wait(100)
        assert run.status == "failed"
    wait_until(lambda: not rig.drive_v())


@pytest.mark.slow
def test_a_start_that_fails_raises(tmp_path):
    with held_port() as holder:
        address = f"emulated://127.0.0.1:{holder.getsockname()[1]}/dev1234"
        changes = {"mode.demodulator.address": address, "mode.generator.address": address}
        with pytest.raises(phasecool.InstrumentError):
            phasecool.start(phasecool.load_config("zurich", changes))
    with pytest.raises(phasecool.InputError, match="folder"):
        phasecool.start("membrane", record=tmp_path)


def test_the_loop_and_its_observers_go_on_while_the_interpreter_is_held(tmp_path):
    with Broker(tmp_path) as broker, Client(broker) as client:
        config = make_config(SLOW | broker.settings(allow_commands=True))
        with phasecool.start(config, record=tmp_path / "run.h5", dashboard=True) as run:
            client.wait_for("alive", bool)
            with urllib.request.urlopen(run.dashboard_url) as page:
                assert b"<title>" in page.read()
            before_s = run.time_s
            # Unlike CDLL, it keeps the GIL.
            ctypes.PyDLL("kernel32").Sleep(3000) if sys.platform == "win32" else ctypes.PyDLL(None).sleep(3)
            wait_until(lambda: run.time_s > before_s + 3)
            rows = run.recent(run.time_s)
            assert np.diff(rows["time_s"]).max() < config.timeout_s and not (rows["cause"] == Cause.UNSUPERVISED).any()

            client.publish("log/pressure_mbar", "2e-6")
            found = run.reheat(config.timeout_s, 0.1, 1, max_temperature_k=1e3)  # so that no stall can hide it
            assert (found.status, found.releases) == ("completed", 1)

            def stop_once_begun(*_):
                if run._line.progress.step == "scan":
                    client.publish("command", "stop")

            found = run.scan("mode.generator.phase_offset_deg", [0], 500, on_progress=stop_once_begun)
            assert (found.status, run.state) == ("stopped", "off")
    assert phasecool.load(tmp_path / "run.h5").logged["pressure_mbar"].values.tolist() == [2e-6]
