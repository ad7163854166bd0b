"""`phasecool report`: its numbers against the simulator's truth, and its files."""

import csv
import json
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest

import phasecool
from phasecool.analysis.report import analyse, streaming, to_dict
from phasecool.config import LowPass, find_places
from phasecool.design import predict
from phasecool.kernels import ROW, Cause, State
from phasecool.records import Recorder
from phasecool.runner import Event, Stop
from phasecool.session import Steering, Supervisor
from phasecool_console.report import drawing, sequence_plots, wording
from phasecool_console.report.page import page
from support import cli, cli_json, make_config

HOT = {"initial_occupancy": 1e6}
NAME = '=1+1,"</td><script>$\\frac{$ 鼓/../x'


def recorded(folder, config, steer=lambda _: None):
    """A dry run. `steer` may give it timed orders."""
    path = folder / f"run{len(list(folder.iterdir()))}.h5"
    steer(supervisor := Supervisor(config, dry_run=True, steerable=True, record=path))
    with supervisor:
        supervisor.wait()
    return phasecool.load(path)


def made_up(folder, count, config=None, events=(), low_pass=None, **columns):
    """A real-time record of given rows, whose run was killed."""
    rows = np.zeros((count, 1), ROW)
    usual = {"usable": True, "tick": np.arange(count), "time_s": np.arange(count) * 1e-3, "state": State.COOLING}
    for name, values in (
        {"true_occupancy": np.nan, "detuning_hz": np.nan, "innovation": np.nan} | usual | columns
    ).items():
        rows[name][:, 0] = values
    recording = Recorder(folder / "made.h5", config or make_config(), dry_run=False, may_wait=False)
    if low_pass:
        recording.set_low_passes([low_pass])
    recording.add_rows(rows)
    for event in events:
        recording.add_event(event)
    recording.close("unfinished", "", count)
    return phasecool.load(folder / "made.h5")


def figures(record):
    return to_dict(analyse(record))["modes"][0]


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built, but not turned into pixels, which is most of a report's time."""
    monkeypatch.setattr(drawing, "render", lambda figure, kind: kind.encode())


def page_of(record):
    analysis = analyse(record)
    return Page(page(analysis, drawing.draw(analysis, ["png"], lambda *_: None)))


def test_the_page_stands_alone_and_a_name_stays_text_everywhere(tmp_path):
    config = make_config(name=NAME, simulated=HOT)
    result = phasecool.run(config, dry_run=True, record=tmp_path / "run.h5")
    found = cli_json("report", tmp_path / "run.h5", "--figures", "png", "--csv", tmp_path / "rows.csv")

    (mode,), (ran,) = found["modes"], result.modes
    assert (found["status"], found["ticks"], mode["name"], mode["in_loop"]) == ("completed", 1000, NAME, True)
    for key in ("occupancy", "temperature_k", "predicted_occupancy", "true_occupancy"):
        assert mode[key] == pytest.approx(getattr(ran, key), rel=1e-5)

    shown = Page((tmp_path / "run.html").read_bytes())
    assert {*shown.images} == {
        "Temperature against time",
        "Cooling rate",
        "Phase space",
        "Spectrum",
        "Energy histogram",
    }
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in shown.images.values())
    assert not shown.tags & {"script", "link", "a"}
    assert NAME in shown.text and "in-loop" in shown.text and "Loop timing" in shown.text
    assert found["files"][1] == str(tmp_path / "run-figures" / "0-1-1-td-script-frac-x-temperature.png")

    with (tmp_path / "rows.csv").open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    assert all(heading[0].isalpha() for heading in headings)
    x_v = np.array(rows, float)[:, headings.index(f"x_v[{NAME}]")]
    assert np.array_equal(x_v, phasecool.load(tmp_path / "run.h5")["x_v", 0])


def test_a_record_of_one_tick_gives_pdf_figures(tmp_path, monkeypatch):
    render = drawing.render
    monkeypatch.setattr(drawing, "render", lambda figure, kind: render(figure, kind) if kind == "pdf" else b"")
    record = made_up(tmp_path, 1, x_v=0.5, occupancy=2.5e5)
    result = cli("report", record.path, "--figures", "PDF")
    assert result.exit_code == 0 and "was killed" in result.stderr
    saved = {path.name: path.read_bytes()[:4] for path in (tmp_path / "made-figures").iterdir()}
    assert saved == dict.fromkeys(["0-m-temperature.pdf", "0-m-phase-space.pdf", "timing.pdf"], b"%PDF")


def test_nothing_is_overwritten_and_a_bad_name_is_refused_before_any_work(tmp_path):
    path, mine = made_up(tmp_path, 0).path, tmp_path / "made.html"
    mine.write_text("precious")
    twice = tmp_path / "twice"
    for options in (
        ["--output", mine],
        ["--output", tmp_path / "page.PDF"],
        ["--csv", path],
        ["--csv", tmp_path / "no" / "rows.csv"],
        ["--output", twice, "--csv", twice],
    ):
        result = cli("report", path, *options)
        assert result.exit_code == 2 and options[-2] in result.stderr
    assert sorted(tmp_path.iterdir()) == [path, mine]
    found = cli_json("report", path)
    assert found["files"] == [str(tmp_path / "made-2.html")] and mine.read_text() == "precious"
    assert found["modes"][0]["temperature_k"] is None and "no ticks" in found["warnings"][-1]
    assert "not HDF5" in cli_json("report", mine, exit_code=2)["message"]


@pytest.mark.parametrize(
    ("truth", "overrides", "rate_per_s"),
    [
        ({}, {}, 30),
        ({"rate_factor": 0.1}, {"loop.duration_s": 8}, 3),
        ({"rate_factor": 0.7}, {"mode.demodulator.bandwidth_hz": 100, "loop.duration_s": 2}, 21),
        ({}, {"loop.duration_s": 0.05}, 30),
        ({"phase_offset_deg": 180}, {}, -30),
    ],
)
def test_the_fitted_rate_is_the_plants_own(tmp_path, truth, overrides, rate_per_s):
    config = make_config(overrides, linewidth_hz=1e-5, simulated=HOT | truth)
    assert figures(recorded(tmp_path, config))["fitted_cooling_rate_per_s"] == pytest.approx(rate_per_s, rel=0.02)


def test_the_fitted_rates_error_is_its_scatter(tmp_path):
    configs = [
        make_config({"simulator.seed": seed, "loop.duration_s": 0.6}, linewidth_hz=1e-3, simulated=HOT)
        for seed in range(12)
    ]
    fits = [analyse(recorded(tmp_path, config)).modes[0].cooling for config in configs]
    pulls = np.array([(fit.rate_per_s - 30) / fit.error_per_s for fit in fits])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.6


def test_a_mode_that_starts_cold_gives_no_rate(tmp_path, undrawn):
    record = recorded(tmp_path, make_config(simulated={"initial_occupancy": 2e3}))
    assert np.isnan(figures(record)["fitted_cooling_rate_per_s"])
    assert "No cooling rate is fitted" in page_of(record).text


def test_a_stop_gives_the_true_reheating_rate_and_stays_out_of_the_headline(tmp_path, undrawn):
    demodulator = {"thermal_rms_v": 1, "noise_v_per_rthz": 3e-4, "bandwidth_hz": 300}
    truth = {"linewidth_factor": 3, "detuning_hz": 2}
    config = make_config({"loop.duration_s": 16}, demodulator=demodulator, simulated=truth)
    record = recorded(tmp_path, config, lambda run: run.order(Stop(at_s=2.048)))
    found = figures(record)
    heating_per_s = 3 * config.modes[0].diffusion_per_s
    assert found["reheating_quanta_per_s"] == pytest.approx(heating_per_s, rel=0.15)
    assert 0.01 < found["reheating_quanta_per_s_error"] / heating_per_s < 0.1
    assert [period["cooling_rate_per_s"] for period in found["periods"]] == [30, 0]
    assert found["occupancy"] == found["periods"][0]["occupancy"] < found["periods"][1]["occupancy"] / 10
    assert "Reheating" in page_of(record).images


def test_a_changed_setting_starts_a_period_with_its_own_prediction(tmp_path):
    config = make_config({"loop.duration_s": 8})
    changes = {"mode.cooling_rate_per_s": 60, "mode.generator.phase_offset_deg": -1e-5, "loop.law": "pll"}
    changed = phasecool.load_config(config, changes)

    def change(run):
        values = {place: value for key, value in changes.items() for place in find_places(config.to_dict(), key)}
        Steering(run).change(values, "test", at_s=2)

    analysis = analyse(recorded(tmp_path, config, change))
    assert analysis.modes[0].periods[1].start_s == 2
    assert analysis.modes[0].periods[1].config.modes == changed.modes
    (found,) = to_dict(analysis)["modes"]
    predicted = [predict(each, each.modes[0]).occupancy for each in (config, changed)]
    assert [period["predicted_occupancy"] for period in found["periods"]] == predicted
    assert found["true_occupancy"] == pytest.approx(predicted[1], rel=0.2)


def test_the_prediction_is_for_the_filter_that_the_instrument_had(tmp_path):
    asked, real = (make_config(demodulator={"bandwidth_hz": hz, "filter_order": 2}) for hz in (300, 20))
    found = figures(made_up(tmp_path, 10, asked, low_pass=LowPass(20, 2), x_v=0.1))
    assert found["predicted_occupancy"] == predict(real, real.modes[0]).occupancy
    assert found["predicted_occupancy"] > 1.2 * predict(asked, asked.modes[0]).occupancy


def test_a_setting_that_cannot_be_followed_gives_no_prediction(tmp_path, undrawn):
    record = made_up(tmp_path, 100, events=[Event(0.02, "setting", "m", "new_knob = 1")], x_v=0.1, occupancy=1e4)
    assert [np.isnan(period["predicted_occupancy"]) for period in figures(record)["periods"]] == [False, True]
    assert "Temperature against time" in page_of(record).images


def test_the_spectrum_and_histogram_of_a_tone_in_white_noise(tmp_path):
    count, floor_v_per_rthz, tone_v = 40_000, 1e-4, 2e-3
    noise_v = np.random.default_rng(1).normal(0, floor_v_per_rthz * np.sqrt(1000 / 2), (count, 2)) @ [1, 1j]
    reading_v = tone_v * np.exp(2j * np.pi * 125 * np.arange(count) * 1e-3) + noise_v
    config = make_config(demodulator={"thermal_rms_v": 1, "noise_v_per_rthz": floor_v_per_rthz, "conjugate": True})
    occupancy = 1e6 * abs(reading_v) ** 2
    analysis = analyse(made_up(tmp_path, count, config, x_v=reading_v.real, y_v=-reading_v.imag, occupancy=occupancy))

    steady = analysis.modes[0].steady
    offsets_hz, density = steady.spectrum.offsets_hz, steady.spectrum.density_v2_per_hz
    assert offsets_hz[density.argmax()] == 125
    assert density[offsets_hz < 0].mean() == pytest.approx(floor_v_per_rthz**2, rel=0.04)
    assert density.mean() * 1000 == pytest.approx(tone_v**2 + 1000 * floor_v_per_rthz**2, rel=0.03)
    edges = np.linspace(0, 80, 9)
    assert steady.shares(edges) == pytest.approx(
        np.histogram(occupancy[count // 2 :], edges)[0] / (count / 2), abs=1e-3
    )
    assert analysis.modes[0].noise_floor_share == pytest.approx(10 / 14, rel=0.03)
    assert any("noise floor dominates" in caution for caution in wording.cautions(analysis))


def test_several_modes_give_the_same_numbers_in_blocks_of_any_size(tmp_path, monkeypatch):
    mode = make_config(linewidth_hz=1e-5, simulated=HOT).to_dict()["mode"][0]
    modes = [mode, {**mode, "name": "n", "frequency_hz": 150e3, "cooling_rate_per_s": 60}]
    config = phasecool.load_config({"loop": {"duration_s": 3}, "mode": modes})
    record = recorded(tmp_path, config, lambda run: run.order(Stop(at_s=2.048)))
    whole = analyse(record)
    monkeypatch.setattr(streaming, "_VALUES_AT_ONCE", 2 * 317)
    for rate_per_s, one, other in zip((30, 60), whole.modes, analyse(record).modes, strict=True):
        assert one.cooling.rate_per_s == pytest.approx(rate_per_s, rel=0.02)
        assert other.cooling.rate_per_s == pytest.approx(one.cooling.rate_per_s)
        assert [each.true_occupancy for each in other.periods] == pytest.approx(
            [each.true_occupancy for each in one.periods]
        )
        assert other.course.means["occupancy"] == pytest.approx(one.course.means["occupancy"])
        assert other.steady.spectrum.density_v2_per_hz == pytest.approx(one.steady.spectrum.density_v2_per_hz, abs=0)


def test_timing_holds_and_a_flood_of_events(tmp_path, undrawn):
    ticks = np.delete(np.arange(2000), np.s_[500:550])
    lateness_s = np.random.default_rng(1).exponential(20e-6, len(ticks))
    is_held = ticks >= 1900
    record = made_up(
        tmp_path,
        len(ticks),
        events=[Event(0.0, "state", "m", f"event {number}.") for number in range(300)],
        tick=ticks,
        time_s=ticks * 1e-3,
        lateness_s=lateness_s,
        state=np.where(is_held, State.HOLDING, State.COOLING),
        cause=is_held * Cause.OVERLOAD,
        flags=is_held,
        x_v=np.where(is_held, 1e200, 0.1),
        occupancy=np.where(is_held, np.nan, 1e4),
    )
    analysis = analyse(record)
    assert analysis.timing.missed_ticks == 50
    assert analysis.timing.lateness_p99_s == pytest.approx(np.percentile(lateness_s, 99, method="higher"), rel=0.011)
    assert analysis.modes[0].steady.period.reading_occupancy == pytest.approx(1e4)
    shown = page_of(record)
    assert "Loop timing" in shown.images
    for text in ("51 ms", "holding: the demodulator is overloaded100", "event 99.", "100 more", "event 299."):
        assert text in shown.text


def test_a_gauge_that_sends_the_largest_float_is_drawn_without_it(tmp_path):
    values = [1.79e308, 2.0, -1.79e308, 3.0]
    record = made_up(tmp_path, 4, events=[Event(0.0, "value", "", "", "p", each) for each in values], occupancy=1e4)
    axes = sequence_plots.logged_values(analyse(record)).figure.axes[1]
    assert 1 < min(axes.get_yticks()) < max(axes.get_yticks()) < 4


def test_a_trip_is_explained(tmp_path, undrawn):
    record = recorded(tmp_path, make_config(simulated=HOT | {"phase_offset_deg": 180}))
    text = page_of(record).text
    assert "Tripped" in text and "phase_offset_deg is wrong" in text


def test_an_open_loop_record_needs_no_driver(tmp_path, undrawn):
    path = shutil.copy(recorded(tmp_path, make_config(cooling_rate_per_s=0)).path, tmp_path / "theirs.h5")
    with h5py.File(path, "r+") as file:
        tables = json.loads(file.attrs["config"])
        tables["mode"][0]["demodulator"] |= {"driver": "theirs", "address": "a", "thermal_rms_v": 1, "gain": 3}
        file.attrs["config"] = json.dumps(tables)
    found = cli_json("report", path)["modes"][0]
    assert not found["in_loop"] and found["fitted_cooling_rate_per_s"] is None
    assert found["predicted_occupancy"] == pytest.approx(1e6)
    assert "no figure is in-loop" in (tmp_path / "theirs.html").read_text(encoding="utf-8")
