"""The dashboard: its server, and the page in headless Chromium."""

import base64
import contextlib
import http.client
import json
import re
import socket
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

import phasecool
from phasecool.config import LowPass
from phasecool.design import predict
from phasecool.kernels import ROW, Cause, State
from phasecool.ports import Flag
from phasecool.runner import Stop
from phasecool.session import Steering
from phasecool_console.remote.session import observed
from phasecool_sim.emulators.rig import EmulatedRig
from remote_support import CHROMIUM, chromium, dashboard_url, idle_supervisor, running, write_config
from support import cli, make_config, wait_until

MARKUP = '<img src=x onerror="document.title=1"> $$a/b#$$'
PLOTTED = (
    "([source, column]) => [window.Bokeh?.documents.map(each => each.get_model_by_name(source)).find(Boolean)"
    "?.data[column] ?? []].flat().flatMap(each => each.length === undefined ? each : Array.from(each))"
)
AXIS_LABEL = "Bokeh.documents[0].get_model_by_name('linear axis').axis_label"


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs chromium on the PATH")
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    problems, addresses = [], []
    with browser.new_page(viewport={"width": 1280, "height": 800}) as opened:
        opened.set_default_timeout(90_000)
        opened.on("pageerror", lambda error: problems.append(error))
        opened.on("request", lambda request: addresses.append(request.url))
        yield opened
    assert problems == []
    assert {urlsplit(address).hostname for address in addresses} == {"127.0.0.1"}


def shows(page, selector, text):
    page.locator(selector).filter(has_text=text).first.wait_for()


def submit(page, selector, text):
    """In one step, since on a loaded machine the page may turn stale and disable the field between two."""
    page.locator(selector).evaluate("(field, text) => { field.value = text; field.form.requestSubmit(); }", text)


@contextlib.contextmanager
def served():
    supervisor = idle_supervisor()
    with observed(supervisor, None, "0") as url:
        yield supervisor, url


def request(url, path, body=None, *, has_token=True, **headers):
    parts = urlsplit(url)
    if has_token:
        headers.setdefault("Authorization", f"Bearer {parts.query.removeprefix('token=')}")
    with contextlib.closing(http.client.HTTPConnection(parts.hostname, parts.port, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def feed(supervisor, times_s, **columns):
    rows = np.zeros((len(times_s), len(supervisor.config.modes)), ROW)
    for name, value in {"time_s": np.c_[times_s], "usable": True, "state": State.COOLING, **columns}.items():
        rows[name] = value
    for listener in supervisor.on_rows:
        listener(rows)


def test_watch_it_cool_press_stop_and_the_plants_drive_is_off(page, tmp_path):
    slow = {"loop.duration_s": None, "loop.interval_s": 0.01, "safety.timeout_s": 1, "mode.cooling_rate_per_s": 3}
    hot = {"mode.linewidth_hz": 0.001, "mode.simulated.initial_occupancy": 4e7}
    with EmulatedRig(phasecool.load_config("redpitaya", slow | hot), any_port=True) as rig:

        def plant_has(condition):
            with rig.plant() as plant:
                return condition(plant)

        path = write_config(tmp_path, rig.config.to_dict())
        with running(tmp_path, path, "--dashboard", "--record", tmp_path / "run.h5") as process:
            page.goto(dashboard_url(tmp_path))
            shows(page, "#state", "Cooling")

            def has_fallen():
                kelvins = np.array(page.evaluate(PLOTTED, ["traces", "measured"]) or [1], float)
                return kelvins[-1] < 3 and np.nanmax(kelvins) > 30

            wait_until(has_fallen, poll_s=0.2)
            wait_until(lambda: plant_has(lambda plant: plant.occupancy(0) < 4e5 and abs(plant.tone_v(0)) > 0.02))
            wait_until(lambda: page.evaluate(PLOTTED, ["spectrum 0 measured", "density"]), poll_s=0.2)
            shows(page, "#drive-note", "limit 500 mV")

            submit(page, "#rate", "99")
            shows(page, "#answer", "above max_v")
            assert page.input_value("#rate") == "3"
            submit(page, "#rate", "4")
            shows(page, "#drive", "40.0 mV")

            page.click("#stop")
            shows(page, "#state", "Drive off")
            assert plant_has(lambda plant: plant.tone_v(0) == 0)
            shows(page, "#events li", "stop (dashboard)")
            page.click("#start")
            wait_until(lambda: plant_has(lambda plant: abs(plant.tone_v(0)) > 0.03))

            process.suspend()
            shows(page, "#banner", "STALE")
            shows(page, "#state", "Unknown")
            assert page.is_enabled("#stop")
            process.resume()
            shows(page, "#state", "Cooling")
            process.kill()
            shows(page, "#banner", "STALE")
            page.click("#stop")
            shows(page, "#answer", "may not have arrived")
            wait_until(lambda: plant_has(lambda plant: plant.tone_v(0) == 0))


@pytest.mark.slow
def test_the_demo_waits_for_its_page_and_runs_until_stopped(page, tmp_path):
    with running(tmp_path, "--dashboard", "--json") as process:
        url = dashboard_url(tmp_path)
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[0-9a-f]{32}", url)
        listening = [each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
        assert listening == ["127.0.0.1"]
        page.goto(url)
        shows(page, "#message", "starts in")
        shows(page, "#state", "Cooling")
        page.goto("about:blank")  # drawing is most of this test's cost
        bundled_s = phasecool.load_config("membrane").loop.duration_s
        wait_until(lambda: json.loads(request(url, "/frame")[1])["modes"][0]["time_s"] > bundled_s, poll_s=0.2)
        process.terminate()
        assert process.wait() == 0
    assert json.loads((tmp_path / "stdout").read_text())["status"] == "stopped"


def test_on_a_phone_names_stay_text_and_controls_need_the_token(page):
    mode = make_config().to_dict()["mode"][0]
    config = phasecool.load_config({"mode": [mode, {**mode, "name": MARKUP, "frequency_hz": 130e3}]})
    page.set_viewport_size({"width": 360, "height": 640})
    steering = Steering(supervisor := idle_supervisor(config))
    with observed(supervisor, None, "0", steering=steering) as url:
        page.goto(url.partition("?")[0])
        shows(page, "#banner", "Watching only")
        assert page.is_disabled("#stop")

        page.goto(url)
        supervisor.log("warning", MARKUP, MARKUP)
        steering.log("pressure_mbar", 2e-6)
        feed(supervisor, [0.0, 0.1], occupancy=1e3)
        shows(page, "#values button", "pressure_mbar 2.00e-6")
        wait_until(lambda: page.evaluate(PLOTTED, ["linear value", "value"]) == [2e-6], poll_s=0.2)
        assert len(page.evaluate(PLOTTED, ["traces", "measured"])) == 2
        steering.log(MARKUP, 7)
        feed(supervisor, [0.2], occupancy=1e3)
        page.click("#values button:nth-child(2)")
        label = wait_until(lambda: "img" in (text := page.evaluate(AXIS_LABEL) or "") and text, poll_s=0.1)
        assert label.replace("\u200b", "") == MARKUP and "$$" not in label  # which Bokeh would typeset
        page.click("#modes button:nth-child(2)")
        shows(page, "#temperature-title", MARKUP)
        shows(page, "#events li", f"{MARKUP}: {MARKUP}")
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.mouse.wheel(0, 5000)
        stop = page.locator("#stop").bounding_box()
        assert stop["y"] >= 0
        assert stop["width"] > 150

        shows(page, "#banner", "the loop's last tick was")
        assert page.is_disabled("#offset")
        submit(page, "#offset", "7")
        wait_until(lambda: supervisor.config.modes[1].generator.phase_offset_deg == 7)


def test_other_origins_hosts_and_tokens_are_refused():
    with served() as (supervisor, url):
        own = urlsplit(url).netloc
        refused = [
            request(url, "/command", "stop", has_token=False),
            request(url, "/command", "stop", Authorization="Bearer é"),
            request(url, "/set/loop/law", '"pll"', has_token=False),
            request(url, "/command", "stop", Origin="http://other.example"),
            request(url, "/command", "stop", Origin="http://127.0.0.1:1"),
            request(url, "/command", "stop", Origin="null"),
            request(url, "/command", "stop", Host="other.example", Origin="http://other.example"),
            request(url, "/frame", Host="other.example"),
            request(url, "/frame", Origin="http://other.example"),
        ]
        assert {status for status, _ in refused} == {403}
        assert request(url, "/command")[0] == 405
        assert request(url, "/server.py")[0] == 404
        assert request(url, "/frame?mode=x")[0] == 400
        assert request(url, "/command", "stop" + " " * 1000)[0] == 400
        assert supervisor.runner.orders == []
        token = url.partition("=")[2].encode()
        assert all(token not in request(url, path, has_token=False)[1] for path in ("/", "/frame"))
        assert request(url, "/frame", Host="localhost:9000")[0] == 200  # through a tunnel
        assert request(url, "/command", "stop", Origin=f"http://{own}")[0] == 200
        assert supervisor.runner.orders == [Stop()]


def test_frames_stay_small_and_keep_an_alarm_while_the_instrument_is_lost():
    with served() as (supervisor, url):
        for start_s in np.arange(0, 90_000, 60.0):
            feed(supervisor, [start_s, start_s + 30], occupancy=1e3)
        status, body = request(url, "/frame?mode=5&span_s=43200")
        kelvins = np.frombuffer(base64.b64decode(json.loads(body)["measured_k"][0]), "<f4")
        assert (status, len(body) < 20_000) == (200, True)
        assert len(kelvins) >= 600
        assert kelvins == pytest.approx(1e3 * supervisor.config.modes[0].kelvin_per_quantum, rel=1e-6)

        supervisor.log("alarm", "THE DRIVE MAY STILL BE ON.")
        feed(supervisor, [1e5], flags=Flag.DISCONNECTED, state=State.HOLDING, cause=Cause.DISCONNECTED)
        assert json.loads(request(url, "/frame")[1])["alarm"] == "THE DRIVE MAY STILL BE ON."
        feed(supervisor, [1e5 + 1])
        assert json.loads(request(url, "/frame")[1])["alarm"] == ""


def test_the_prediction_is_for_the_filter_that_the_instrument_has():
    with served() as (supervisor, url):
        supervisor.abilities = [supervisor.abilities[0]._replace(low_pass=LowPass(20, 2))]
        feed(supervisor, [0.0])
        real = make_config(demodulator={"bandwidth_hz": 20, "filter_order": 2})
        (shown,) = json.loads(request(url, "/frame")[1])["modes"]
        assert shown["predicted_occupancy"] == predict(real, real.modes[0]).occupancy


def test_a_bad_address_or_a_missing_library_is_refused_before_the_run(monkeypatch, tmp_path):
    def refusal(*arguments):
        result = cli("run", "--record", tmp_path / "run.h5", *arguments)
        assert (result.exit_code, (tmp_path / "run.h5").exists()) == (2, False)
        return result.stderr

    assert "Add --dashboard" in refusal("--listen", "8050")
    assert "not PORT or HOST:PORT" in refusal("--dashboard", "--listen", "70000")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "cannot listen" in refusal("--dashboard", "--listen", busy.getsockname()[1])
    monkeypatch.setattr("phasecool_console.remote.session.find_spec", lambda _: None)
    assert ".[dashboard]" in refusal("--dashboard")
