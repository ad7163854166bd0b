import os
import socket
import subprocess
import sys
from asyncio.proactor_events import BaseProactorEventLoop

import pytest

import phasecool
from support import cli, cli_json


def test_run_gives_the_documented_json():
    result = cli_json("run", "--dry-run", "--set", "loop.interval_s=0.002")
    assert (result["status"], result["ticks"], result["timing"]["interval_s"]) == ("completed", 2000, 0.002)
    (mode,) = result["modes"]
    assert mode["true_occupancy"] == pytest.approx(mode["predicted_occupancy"], rel=0.3)
    assert mode["temperature_k"] == pytest.approx(mode["occupancy"] * 7.0757e-5, rel=1e-4)


def test_a_mode_name_stays_text():
    result = cli("run", "--dry-run", "--set", "mode.name=[/bold] :smile:", "--set", "loop.duration_s=0.1")
    assert result.exit_code == 0
    assert "[/bold] :smile:" in result.stdout


def test_a_dry_run_opens_no_connection(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("a connection was opened")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket.socket, "connect_ex", refuse)
    monkeypatch.setattr(BaseProactorEventLoop, "sock_connect", refuse)  # on Windows, asyncio calls neither
    for name in ("redpitaya", "srs", "zurich"):
        assert cli_json("run", name, "--dry-run", "--set", "loop.duration_s=0.1")["status"] == "completed"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "missing.toml"], "There is no file 'missing.toml'"),
        (["run", "membrain"], "Did you mean 'membrane'?"),
        (["run", "--set", "loop.intervall_s=1"], "Did you mean 'interval_s'?"),
        (["run", "--set", "mode.cooling_rate_per_s=nan"], "finite"),
        (["run", "--set", "mode.cooling_rate_per_s=-1"], "at least 0"),
        (["run", "--set", "law=pll"], "Did you mean 'loop.law'?"),
        (["run", "--set", "loop"], "KEY=VALUE"),
        (["run", "."], "Cannot read"),
        (["emulate", "membrane"], "no instrument to emulate"),
        (["emulate", "redpitaya", "--fault", "dorp@1"], "Did you mean 'drop'?"),
        (["init", "--from", "tweezers"], "Did you mean 'tweezer'?"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, named):
    result = cli(*arguments)
    assert result.exit_code == 2
    assert named in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_a_dead_address_gets_one_line_and_status_3_and_leaves_no_record(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        tables = [f"--set=mode.{table}.address={address}" for table in ("demodulator", "generator")]
        result = cli("run", "redpitaya", *tables, "--record", tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())
    assert result.exit_code == 3
    assert address in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_a_trip_is_status_4():
    result = cli_json("run", "--dry-run", "--set", "mode.simulated.phase_offset_deg=180", exit_code=4)
    assert (result["status"], result["drive_confirmed_off"]) == ("tripped", True)


def test_init_writes_a_config_and_never_overwrites(tmp_path):
    path = tmp_path / "lab.toml"
    assert cli("init", path).exit_code == 0
    assert phasecool.load_config(path).modes[0].name == "drum"
    path.write_text("mine")
    assert cli("init", path).exit_code == 2
    assert path.read_text() == "mine"


def test_help_lists_every_command_and_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "phasecool_console", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "PYTHONUTF8": "1"}, check=True)
    for name in ("run", "check", "emulate", "calibrate", "identify", "report", "sweep", "paper", "init"):
        assert f"  {name} " in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pydantic", "h5py", "matplotlib"}
