"""`phasecool reheat` and `phasecool scan`, and what the report shows of sequences and the lab's own values."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import phasecool
from phasecool_console import figures
from support import cli, cli_json, wait_until

OFFSET = "mode.generator.phase_offset_deg"


def test_reheat_outlasts_the_duration_and_draws_its_figure(tmp_path):
    found = cli_json("reheat", "membrane", "--dry-run", "--repeats", 30, "--output", tmp_path)
    (mode,) = found["modes"]
    assert (found["status"], found["releases"], found["drive_confirmed_off"]) == ("completed", 30, True)
    assert mode["heating_k_per_s"] == pytest.approx(18.04, abs=2.5 * mode["heating_k_per_s_error"])
    assert found["files"] == [str(tmp_path / "reheat.png")] and (tmp_path / "reheat.png").stat().st_size > 10_000
    assert cli("reheat", "membrane", "--dry-run", "--output", tmp_path).exit_code == 2


def test_scan_shows_a_trip_and_refuses_a_key_that_is_not_live(tmp_path):
    result = cli("scan", "membrane", "--dry-run", "--vary", f"{OFFSET}=-20,180", "--output", tmp_path / "a")
    assert result.exit_code == 0 and "tripped" in result.stdout.splitlines()[3] and (tmp_path / "a/scan.png").exists()
    result = cli("scan", "membrane", "--dry-run", "--vary", "loop.interval_s=1,2", "--output", tmp_path / "b")
    assert result.exit_code == 2 and OFFSET in result.stderr and not (tmp_path / "b").exists()


@pytest.mark.parametrize("arguments", [("reheat", "--repeats", 0), ("scan", "--vary", f"{OFFSET}=0,up")])
def test_a_bad_argument_is_refused_before_the_run_starts(tmp_path, arguments):
    result = cli(*arguments, "membrane", "--dry-run", "--record", tmp_path / "run.h5", "--output", tmp_path)
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, []) and "Connecting" not in result.stderr


@pytest.mark.parametrize("mishap", [phasecool.InputError("The disk is full."), KeyboardInterrupt()])
def test_a_figure_that_is_not_written_does_not_cost_the_result(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(figures, "save_figure", Mock(side_effect=mishap))
    found = cli_json("reheat", "membrane", "--dry-run", "--repeats", 2, "--output", tmp_path)
    assert (found["releases"], found["files"]) == (2, [])


@pytest.mark.slow
def test_the_report_has_a_section_for_each_sequence_and_the_values_as_text(tmp_path):
    with phasecool.start("membrane", dry_run=True, record=tmp_path / "run.h5") as run:
        run.log("<i>$pressure$", 1e-3)
        scan, heating = run.scan(OFFSET, [0, 180], 1), run.reheat(0.1, 0.2, 10)
        run.log("<i>$pressure$", 1e-6)
    files = cli_json("report", tmp_path / "run.h5", "--figures", "png")["files"]
    assert {"sequence-1.png", "sequence-2.png", "values.png"} <= {Path(each).name for each in files}
    page = (tmp_path / "run.html").read_text("utf-8")
    for result in (scan, heating):
        assert all(f"<td>{cell}</td>" in page for row in result.sheet().rows[1:] for cell in row)
    assert "<i>" not in page and "<td>value</td>" not in page


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
def test_a_kill_keeps_the_points_so_far(tmp_path):
    record = tmp_path / "run.h5"
    arguments = ["membrane", "--vary", f"{OFFSET}=-30:30:200", "--dwell-s", "0.7", "--set", "safety.timeout_s=0.2"]
    command = [sys.executable, "-m", "phasecool_console", "scan", *arguments, "--record", record, "--output", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        wait_until(lambda: record.exists() and record.stat().st_size)
        wait_until(lambda: sum(event.key == "dwell" for event in phasecool.load(record).events) > 1, poll_s=0.5)
        process.send_signal(signal.SIGTERM)
        printed = process.communicate()[0]
    assert process.returncode == 130 and "stopped" in printed and "-30 " in printed and (tmp_path / "scan.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX terminal")
def test_a_closed_terminal_keeps_the_points_so_far(tmp_path):
    arguments = ["membrane", "--dry-run", "--vary", f"{OFFSET}=-30:30:900", "--dwell-s", "50", "--output", tmp_path]
    command, shown = [sys.executable, "-m", "phasecool_console", "scan", *arguments, "--json"], b""
    ours, theirs = os.openpty()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        while not re.search(rb"[1-9]%", shown):
            shown += os.read(ours, 4096)
        os.close(ours)
        process.terminate()  # the suite may have been started with SIGHUP ignored
        found = json.loads(process.communicate()[0])
    assert found["status"] == "stopped" and found["values"] and (tmp_path / "scan.png").exists()
