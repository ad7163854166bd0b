import re

import numpy as np
import pytest

import phasecool
from compatibility.test_surface_2 import assert_fields
from phasecool.units import with_error
from support import ROOT, cli, cli_json, shared_data
from synthetic import RATE_HZ, envelope, hot_particle, noise, oscillator


@pytest.fixture
def trace(tmp_path):
    rng = np.random.default_rng(1)
    path = tmp_path / "drum $1 [a].npz"
    np.savez(path, v=oscillator(rng, 200_000, 12345.6, 3, 0.1) + noise(rng, 200_000, 1e-4), fs=RATE_HZ)
    return path


def test_the_levitated_particle_has_the_three_modes_of_its_source():
    found = cli_json("identify", shared_data("optoanalysis/CH1_RUN00000001_REPEAT0000.raw"))
    assert [mode["frequency_hz"] for mode in found["modes"]] == pytest.approx([61802, 149831, 166070], abs=200)
    assert [mode["linewidth_hz"] for mode in found["modes"][:2]] == pytest.approx([1126, 890], rel=0.25)
    assert [tone["frequency_hz"] for tone in found["tones"]] == pytest.approx([302e3], abs=500)
    assert_fields("an identified tone", found["tones"])


@pytest.mark.parametrize("name", ["lecroy/issue_1.trc", "lecroy/pulse_sequence.trc", "rigol/DS1054Z-A.csv"])
def test_bench_signals_hold_no_mode(name):
    assert cli_json("identify", shared_data(name))["modes"] == []


def test_the_written_config_checks_cools_and_replays(trace):
    config, figure = trace.with_name("c.toml"), trace.with_name("f.png")
    (mode,) = cli_json("identify", trace, "--write", config, "--figure", figure)["modes"]
    assert figure.read_bytes().startswith(b"\x89PNG")
    written = phasecool.load_config(config).modes[0]
    assert written.frequency_hz == pytest.approx(mode["frequency_hz"], abs=mode["frequency_hz_error"] / 10)
    assert written.demodulator.thermal_rms_v == pytest.approx(mode["thermal_rms_v"], rel=0.01)
    assert re.search("temperature_k = .*ASSUMED", config.read_text("utf-8"))
    assert cli_json("check", config)["warnings"] == []
    assert cli_json("run", config, "--dry-run")["modes"][0]["true_occupancy"] < written.bath_occupancy / 4

    replaying = re.sub(r"(?m)^# (?=(driver|address|channel|sample_rate_hz) =)", "", config.read_text("utf-8"))
    config.write_text(replaying, "utf-8")
    assert phasecool.run(config).ticks == 2000


def test_a_ringdown_in_x_and_y_needs_its_reference(tmp_path):
    rng, path = np.random.default_rng(1), tmp_path / "xy.npz"
    volts = envelope(rng, 20_000, 30, 5, 1e-9, start_v=1) + noise(rng, 20_000, 1e-4) + 1j * noise(rng, 20_000, 1e-4)
    np.savez(path, x=volts.real, y=volts.imag, fs=RATE_HZ)
    assert "--reference-hz" in cli_json("identify", path, exit_code=2)["message"]
    result = cli("identify", path, "--reference-hz", 1e6, "--write", tmp_path / "c", "--figure", tmp_path / "f.pdf")
    assert "(ringdown)" in result.stdout and "does not show the thermal motion" in result.stderr
    written = phasecool.load_config(tmp_path / "c").modes[0]
    assert (written.frequency_hz, written.linewidth_hz) == pytest.approx((1e6 + 30, 5), abs=0.02)


def identified(tmp_path, volts):
    np.savez(tmp_path / "t.npz", v=volts, fs=RATE_HZ)
    found = cli_json("identify", tmp_path / "t.npz")
    return [mode["frequency_hz"] for mode in found["modes"]], " ".join(found["warnings"])


def test_a_clipped_trace_is_named(tmp_path):
    rng = np.random.default_rng(1)
    volts = np.round(oscillator(rng, 50_000, 12345.6, 100, 0.1) + noise(rng, 50_000, 1e-4), 2)
    assert identified(tmp_path, volts)[1] == ""
    assert f"clipped in {np.mean(abs(volts) >= 0.25):.1%}" in identified(tmp_path, volts.clip(-0.25, 0.25))[1]


def test_micromotion_sidebands_are_not_modes(tmp_path):
    rng, drive = np.random.default_rng(1), np.cos(2 * np.pi * 30e3 * np.arange(50_000) / RATE_HZ)
    secular = oscillator(rng, 50_000, 4000, 60, 0.1)
    modes_hz, warnings = identified(tmp_path, secular * (1 + 0.2 * drive) + 0.1 * drive + noise(rng, 50_000, 1e-4))
    assert modes_hz == pytest.approx([4000], abs=20) and "left out" in warnings


def test_a_spectrum_analysers_ringdown_in_dbm(tmp_path):
    times_s, path = np.arange(3000) / 20, tmp_path / "zero span.csv"
    volts = 0.1 * np.exp(-np.pi * 0.0098 * times_s) + 1e-4 * np.random.default_rng(1).standard_normal(3000)
    np.savetxt(path, np.c_[times_s, 20 * np.log10(volts) + 13], delimiter=",", header="Time (s),Power (dBm)")
    unnamed = cli("identify", path)
    assert "--reference-hz" in unnamed.stdout and "rings down with a linewidth of 0.0098" in unnamed.stderr
    (mode,) = cli_json("identify", path, "--reference-hz", 1e6, "--figure", tmp_path / "f.svg")["modes"]
    assert mode["linewidth_hz"] == pytest.approx(0.0098, rel=0.01)


def test_a_config_is_not_a_trace():
    assert "is a config" in cli_json("identify", ROOT / "configs" / "starter.toml", exit_code=2)["message"]


@pytest.mark.parametrize("option", ["--write", "--figure"])
def test_no_file_is_overwritten(trace, option):
    mine = trace.with_name("mine.png")
    mine.write_text("mine")
    assert "exists" in cli_json("identify", trace, option, mine, exit_code=2)["message"]
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("volts", "options", "message"),
    [
        (np.full(100, 0.3), ["--sample-rate-hz", 1e3], "Every sample"),
        (np.arange(100.0) % 2, ["--sample-rate-hz", "nan"], "--sample-rate-hz is nan"),
        (np.arange(100.0) % 2, ["--sample-rate-hz", 1e3, "--start-s", 1], "lasts 0.1 s"),
        (np.random.default_rng(0).standard_normal(16), ["--sample-rate-hz", 1e3, "--write", "c.toml"], "No mode"),
    ],
)
def test_bad_input_gets_a_message(tmp_path, monkeypatch, volts, options, message):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", volts)
    assert message in cli_json("identify", "t.npy", *options, exit_code=2)["message"]


def test_a_value_is_shown_to_the_digits_of_its_error():
    assert with_error(1474329.01234, 0.0031) == "1474329.0123 ± 0.0031"
    assert with_error(4.061e-5, 1.1e-6) == "(4.06 ± 0.11)e-5"


def test_the_modes_go_into_a_copy_of_a_bundled_config(trace):
    config = trace.with_name("lab.toml")
    (mode,) = cli_json("identify", trace, "--write", config, "--from", "redpitaya")["modes"]
    written, bundled = (phasecool.load_config(each).modes[0] for each in (config, "redpitaya"))
    assert (written.frequency_hz, written.linewidth_hz) == pytest.approx((12345.6, mode["linewidth_hz"]), abs=0.5)
    assert written.demodulator.noise_v_per_rthz == pytest.approx(mode["noise_v_per_rthz"], rel=0.01)
    assert written.generator == bundled.generator
    assert re.search(r"frequency_hz = .*# fitted: 1234", config.read_text("utf-8"))
    assert "--write" in cli_json("identify", trace, "--from", "redpitaya", exit_code=2)["message"]


@pytest.mark.parametrize("options", [[], ["--from", "redpitaya"]])
def test_a_hot_particles_config_has_its_cold_frequency_and_its_shift(tmp_path, options):
    rng, config = np.random.default_rng(1), tmp_path / "c.toml"
    np.savez(
        tmp_path / "t.npz", v=hot_particle(rng, 50_000, 12345.6, 100, 0.1, -300) + noise(rng, 50_000, 1e-4), fs=RATE_HZ
    )
    assert "Duffing" in cli("identify", tmp_path / "t.npz", "--write", config, *options).stdout
    (written,) = phasecool.load_config(config).modes
    assert written.frequency_hz == pytest.approx(12345.6, abs=25)
    assert (written.linewidth_hz, written.duffing_hz) == pytest.approx((100, -300), rel=0.25)
