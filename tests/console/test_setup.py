"""`phasecool setup` against emulated rigs."""

import _thread
import contextlib
import json
import math
from unittest.mock import Mock

import pytest

import phasecool
from compatibility.test_surface_2 import assert_fields
from hidden_tweezers import hidden_tweezer, set_up_and_cool
from phasecool.session.setting_up import finding, finishing, listening, questions
from phasecool.session.setting_up.draft import Draft, Entry, Wiring
from phasecool.session.setting_up.lines import Line
from phasecool_sim.plant import Plant
from setup_support import stepped
from support import cli, cli_json

# The bath is too weak to move the mode.
STEADY = {"mode.simulated.linewidth_factor": 0.001, "mode.simulated.initial_occupancy": 4e6}
HIDDEN = STEADY | {
    "mode.frequency_hz": 1_234_567,
    "mode.simulated.phase_offset_deg": -110,
    "mode.simulated.rate_factor": 3,
}
SRS = ["--driver", "srs", "--address", "a", "--generator-address", "b", "--max-v", 1]


@pytest.fixture
def emulate():
    with contextlib.ExitStack() as stack:
        yield lambda *config: stack.enter_context(stepped(*config))


@pytest.fixture
def no_instruments(monkeypatch):
    for owner, name in [(listening, "_connected"), (finishing, "check")]:
        monkeypatch.setattr(owner, name, Mock(side_effect=AssertionError("it went on to connect")))


def flags(emulation):
    (mode, *_) = emulation.config.modes
    found = ["--driver", mode.demodulator.driver, "--address", mode.demodulator.address, "--max-v", 0.5]
    if mode.demodulator.driver == "srs":
        found += ["--generator-address", mode.generator.address]
    return [*found, "--listen-s", 1]


def answer(monkeypatch, *answers):
    """Be a user in a notebook. Returns the questions, as they are asked."""
    asked, left = [], list(answers)

    def reply(question):
        asked.append(question)
        if isinstance(given := left.pop(0), BaseException):
            raise given
        return given

    monkeypatch.setattr(questions, "is_notebook", lambda: True)
    monkeypatch.setattr("builtins.input", reply)
    return asked


def note_drives(monkeypatch):
    amplitudes_v, drive = [0.0], Plant.drive

    def noting(self, index, time_s, phase_rad, amplitude_v, *rest):
        amplitudes_v.append(amplitude_v)
        drive(self, index, time_s, phase_rad, amplitude_v, *rest)

    monkeypatch.setattr(Plant, "drive", noting)
    return amplitudes_v


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--driver"),
        (["--driver", "zurich"], "--address"),
        (["--driver", "redpitaya", "--address", "127.0.0.1:1"], "--max-v"),
        (["--driver", "srs", "--address", "a"], "--generator-address"),
        (SRS, "--frequency-hz"),
        (["--driver", "redpitaja"], "redpitaya"),
        (["--driver", "sim"], "reads no instrument"),
        (["--max-v", "nan"], "above 0"),
        (["--frequency-hz", -3], "above 0"),
        (["--listen-s", 0], "above 0"),
        (["--set", "mode.cooling_rate_per_s=fast"], "above 0"),
        (["--set", "mode.cooling_rate_per_s=true"], "above 0"),
        ([*SRS, "--frequency-hz", 1e5, "--set", "loop.interval_s=fast"], "interval_s"),
        ([*SRS, "--frequency-hz", 1e5, "--frequency-hz", 2e5], "one mode"),
        (["--frequency-hz", 1e3, "--strongest", 1], "one of them"),
        (["--resume"], "no file"),
        (["--resume", "--max-v", 1], "from the file"),
    ],
)
def test_bad_or_missing_input_stops_before_any_instrument(tmp_path, no_instruments, arguments, message):
    result = cli("setup", tmp_path / "lab.toml", *arguments)
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr


@pytest.mark.parametrize("arguments", [[], ["--resume", "--yes"]])
def test_a_finished_config_is_left_as_it_is(tmp_path, arguments):
    cli("init", path := tmp_path / "lab.toml", "--from", "redpitaya")
    before = path.read_bytes()
    result = cli("setup", path, *arguments)
    assert (result.exit_code, path.read_bytes()) == (2, before)
    assert "left as it is" in result.stderr


def write_unfinished(path, frequency_hz=1e5):
    draft = Draft(Wiring("redpitaya", "127.0.0.1:1", "redpitaya", "127.0.0.1:1", 1, {}), 1)
    keys = "frequency_hz", "linewidth_hz", "demodulator.thermal_rms_v", "generator.rate_per_s_per_v"
    draft.put(0, {key: Entry(value, "") for key, value in zip(keys, (frequency_hz, 1, 0.1, 1), strict=True)})
    draft.write(path, 1)


@pytest.mark.parametrize(
    ("frequency_hz", "rate_per_s", "message"),
    [(1e5, 5e4, "of at most 830, or"), (200, 500, "Use at most 314.2"), (1e5, 500, "--yes")],
)
def test_a_rate_that_cannot_work_is_refused_before_the_calibration(
    tmp_path, monkeypatch, frequency_hz, rate_per_s, message
):
    timing = dict.fromkeys(["shortest_interval_s", "tick_median_s", "tick_max_s"], 0.00096)
    monkeypatch.setattr(finishing, "check", Mock(return_value=Mock(status="completed", timing=timing)))
    write_unfinished(path := tmp_path / "lab.toml", frequency_hz)
    result = cli("setup", path, "--resume", "--set", f"mode.cooling_rate_per_s={rate_per_s}")
    assert result.exit_code == 2
    assert message in result.stderr and "--resume" in result.stderr


@pytest.mark.parametrize(
    "setting",
    ["cooling_rate_per_s=3", "loop.cooling_rate_per_s=3", "mode.mycooling_rate_per_s=3", "loop.interval_s=none"],
)
def test_a_bad_setting_leaves_an_unfinished_config_as_it_is(tmp_path, no_instruments, setting):
    write_unfinished(path := tmp_path / "lab.toml")
    before = path.read_bytes()
    result = cli("setup", path, "--resume", "--set", setting)
    assert (result.exit_code, path.read_bytes()) == (2, before)
    assert setting.partition("=")[0] in result.stderr


def test_an_interruption_from_the_progress_function_ends_the_setup(tmp_path, emulate):
    address = emulate("redpitaya").config.modes[0].demodulator.address
    interrupt = Mock(side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        phasecool.setup(tmp_path / "lab.toml", driver="redpitaya", address=address, max_v=1, on_progress=interrupt)


def test_only_a_line_that_dwarfs_the_others_is_taken_unasked():
    mode, spur, other = (Line(*each, 60, 1e-6, None) for each in [(130e3, 0.1), (7e3, 1e-4), (45e3, 0.02)])
    assert finding._choose([mode, spur], None) == [mode]
    assert finding._choose([mode, other, spur], 2) == [other, mode]
    with pytest.raises(phasecool.InputError, match="--strongest"):
        finding._choose([mode, other, spur], None)


def test_questions_are_repeated_until_they_are_answered(monkeypatch):
    asked = answer(monkeypatch, "0,5", "-1", "inf", "0.5", "")
    assert questions.ask_numbers("Volts?", "--max-v") == [0.5]
    assert questions.ask_numbers("Which?", "--strongest", most=3, default="1") == [1]
    assert len(asked) == 5


@pytest.mark.slow
def test_it_drives_only_when_allowed_and_resumes_where_it_stopped(tmp_path, emulate, monkeypatch):
    emulation, path = emulate("redpitaya", HIDDEN), tmp_path / "lab.toml"
    amplitudes_v = note_drives(monkeypatch)
    known = ["--set", "mode.temperature_k=77", "--set", "loop.interval_s=0.005"]

    refused = cli("setup", path, *flags(emulation), *known)
    assert refused.exit_code == 2
    assert "--yes" in refused.stderr and "--resume" in refused.stderr
    (mode,) = phasecool.load_config(path).modes
    assert (mode.cooling_rate_per_s, mode.temperature_k, mode.demodulator.conjugate) == (0, 77, False)
    assert mode.frequency_hz == pytest.approx(1_234_567, abs=0.5)
    assert "ASSUMED" in next(line for line in path.read_text("utf-8").splitlines() if line.startswith("thermal_rms_v"))

    with monkeypatch.context() as user:
        answer(user, KeyboardInterrupt(), "")
        assert cli("setup", path, "--resume").exit_code == 130
        assert phasecool.setup(path, resume=True).status == "stopped"
    assert max(amplitudes_v) == 0

    done = cli_json("setup", path, "--resume", "--yes")
    assert_fields("setup", done)
    config = phasecool.load_config(path)
    (mode,) = config.modes
    assert 0 < max(amplitudes_v) <= 0.5
    with emulation.plant() as plant:
        assert plant.tone_v(0) == 0
    assert (config.loop.interval_s, done["modes"][0]["cooling_rate_per_s"]) == (0.005, mode.cooling_rate_per_s)
    assert mode.cooling_rate_per_s > 1
    assert mode.rate_per_s_per_v == pytest.approx(300, rel=0.05)
    assert math.remainder(mode.generator.phase_offset_deg + 110, 360) == pytest.approx(0, abs=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "rough"),
    [("zurich", "mfli", []), ("zurich", "hf2li", []), ("srs", None, ["--frequency-hz", 1.25e6])],
)
def test_lock_ins_find_a_hidden_mode(tmp_path, emulate, name, model, rough):
    emulation = emulate(name, HIDDEN | {"mode.demodulator.model": model, "mode.simulated.conjugate": True})
    settings = ["--set", f"mode.demodulator.model={model}"] if model else []
    result = cli("setup", tmp_path / "lab.toml", *flags(emulation), *rough, *settings, "--json")
    assert "--yes" in json.loads(result.stdout)["message"]
    (mode,) = phasecool.load_config(tmp_path / "lab.toml").modes
    assert (mode.frequency_hz, mode.demodulator.conjugate) == (pytest.approx(1_234_567, abs=0.5), True)
    assert mode.demodulator.noise_v_per_rthz == pytest.approx(1e-4, rel=0.35)


@pytest.mark.slow
def test_several_lines_need_a_choice_and_an_interruption_keeps_the_measured_ones(tmp_path, emulate, heeding_ctrl_c):
    still = STEADY | {"mode.duffing_hz": 0, "mode.drift_hz_per_rts": 0, "mode.simulated.initial_occupancy": 4e7}
    emulation, path = emulate("tweezer-redpitaya", still), tmp_path / "lab.toml"
    result = cli("setup", path, *flags(emulation))
    assert (result.exit_code, path.exists()) == (2, False)
    assert "--strongest" in result.stderr

    interrupts = [_thread.interrupt_main]

    def interrupt_the_third(step, share):
        if interrupts and step.startswith("Tuning to the mode near 150"):
            interrupts.pop()()

    address = emulation.config.modes[0].demodulator.address
    with pytest.raises(KeyboardInterrupt):
        phasecool.setup(
            path, driver="redpitaya", address=address, max_v=1, strongest=3, listen_s=1, on_progress=interrupt_the_third
        )
    assert [mode.frequency_hz for mode in phasecool.load_config(path).modes] == pytest.approx([45e3, 130e3], abs=0.5)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_hot_tweezer_on_one_board_is_set_up_and_then_cooled(tmp_path, monkeypatch):
    monkeypatch.setattr(finishing, "_GOOD_GAIN", 0.1)  # or a second calibration would triple the time
    truth = hidden_tweezer(1, 1e-6)
    found = set_up_and_cool(truth, tmp_path / "lab.toml", listen_s=2)
    assert not found.message
    assert abs(found.offset_misses_deg).max() < 8
    assert found.gain_ratios == pytest.approx(1, abs=0.15)
    assert found.temperatures_k.max() < 0.04  # from 300 K, where γT/Γ is 0.012 K
    for ours, true in zip(found.config.modes, truth.modes, strict=True):
        slopes = [mode.duffing_hz / mode.demodulator.thermal_rms_v**2 for mode in (ours, true)]
        assert slopes[0] == pytest.approx(slopes[1], rel=0.15)
        assert ours.demodulator.noise_v_per_rthz == pytest.approx(true.demodulator.noise_v_per_rthz, rel=0.35)


def test_an_empty_input_is_said_to_be_empty(tmp_path, emulate, monkeypatch):
    monkeypatch.setattr(finding, "_SEARCHES", 1)
    emulation = emulate("redpitaya", {"mode.simulated.lost_at_s": 0})
    result = cli("setup", tmp_path / "lab.toml", *flags(emulation), "--yes")
    assert (result.exit_code, (tmp_path / "lab.toml").exists()) == (3, False)
    assert "No line stands above the noise" in result.stderr
