"""MQTT, against a real broker."""

import contextlib
import gc
import itertools
import json
import os
import socket
import sys
import time
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import trustme

import phasecool
from compatibility.test_surface_2 import assert_fields
from phasecool.kernels import Cause
from phasecool.runner import Batch, Ended, Stop
from phasecool.session import Steering, Supervisor
from phasecool_console.remote import broker as connection
from phasecool_console.remote import session
from phasecool_console.remote.session import observed
from phasecool_console.remote.telemetry import Telemetry
from remote_support import Broker, Client, held_port, idle_supervisor, logged, running, write_config
from support import cli, cli_json, make_config, wait_until

LOGIN = ("lab", "correct-horse-battery")
SLOW = {"loop.duration_s": None, "loop.interval_s": 0.005, "safety.timeout_s": 0.5}
BOTH_VERSIONS = pytest.mark.parametrize("broker", [{}, {"is_amqtt": True}], ids=["default", "3.1.1"], indirect=True)


@pytest.fixture
def broker(tmp_path, monkeypatch, request):
    with Broker(tmp_path, **getattr(request, "param", {})) as started:
        # amqtt never answers MQTT 5. mosquitto does, and must not be given up on a loaded machine.
        monkeypatch.setattr(connection, "_VERSION_5_TIMEOUT_S", 0.3 if started.is_amqtt else 60)
        yield started


@contextlib.contextmanager
def idle(settings):
    config = make_config(settings)
    supervisor = idle_supervisor(config)
    with observed(supervisor, config.mqtt, None):
        yield supervisor


def test_a_run_is_watched_and_steered_through_a_restart_of_the_broker(broker, tmp_path):
    start = {"mode.simulated.initial_occupancy": 1e6}
    config = make_config(SLOW | start | broker.settings(allow_commands=True), cooling_rate_per_s=5)
    supervisor = Supervisor(config, steerable=True, record=tmp_path / "run.h5")
    with observed(supervisor, config.mqtt, None):
        with Client(broker) as client:
            cold = client.wait_for("telemetry", lambda each: (each["occupancy"] or 1e6) < 1e5 and each["drive_v"])
            assert (cold["mode"], cold["drive_v"], cold["frequency_hz"]) == ("m", 0.05, 100e3)
            assert not any(isinstance(value, dict | list) for value in cold.values())
            assert client.ask("set/mode/m/cooling_rate_per_s", "8")["accepted"]
            assert client.all("settings/mode/m/cooling_rate_per_s") == [5, 8]
            faster = client.wait_for("telemetry", lambda each: each["drive_v"] == 0.08)
            assert faster["predicted_occupancy"] < cold["predicted_occupancy"]
            assert client.ask("set/loop/law", '"kalman"')["accepted"]
            client.wait_for("telemetry", lambda each: each["detuning_hz"] is not None)
            assert client.ask("command", "reheat 0.5")["accepted"]
            client.wait_for("telemetry", lambda each: each["reheating_k_per_s"] is not None)
            assert client.ask("log/pressure_mbar", "low")["topic"] == "log/pressure_mbar"  # only a refusal is answered
            topics = ("alive", "status", "telemetry", "response")
            assert_fields("MQTT", {topic: client.wait_for(topic) for topic in topics})
            numbers = [each["sequence"] for each in client.all("telemetry")]
            assert numbers == list(range(numbers[0], numbers[-1] + 1))

        broker.stop()
        ticks = supervisor.logbook.progress()[0]
        wait_until(lambda: supervisor.logbook.progress()[0] > ticks + 100)
        assert supervisor.latest_rows["cause"][-1, 0] != Cause.STOPPED
        broker.start()

        with Client(broker) as client:
            client.wait_for("alive", lambda alive: alive == 1)
            assert client.wait_for("settings/loop/law") == "kalman"
            assert client.wait_for("telemetry")["sequence"] > numbers[-1] + 1
            assert client.ask("command", "stop")["accepted"]
            client.wait_for("status", lambda status: status["message"] == "off: stopped on request")
            client.wait_for("telemetry", lambda each: each["drive_v"] == 0)

    with Client(broker) as client:
        status = client.wait_for("status")
        client.wait_for("settings/loop/law")
        assert (status["status"], status["drive_confirmed_off"]) == ("stopped", True)
        assert "alive" not in client.retained_topics()
    record = phasecool.load(tmp_path / "run.h5")
    steered = [event.message for event in record.events if event.kind in ("command", "setting")]
    expected = ["cooling_rate_per_s = 8.0", 'loop.law = "kalman"', "reheat 0.5", "reheated at", "stop (MQTT)"]
    assert [message[: len(start)] for message, start in zip(steered, expected, strict=True)] == expected
    assert sum("Lost the MQTT broker" in warning for warning in supervisor.result.warnings) == 1


def test_a_trip_is_put_right_from_afar(broker):
    wrong = {"mode.simulated.phase_offset_deg": 180}
    config = make_config(SLOW | wrong | broker.settings(allow_commands=True), cooling_rate_per_s=5)
    supervisor = Supervisor(config, steerable=True)
    with observed(supervisor, config.mqtt, None), Client(broker) as client:
        client.wait_for("status", lambda status: status["state"] == "tripped" and "Likely cause" in status["message"])
        hot = client.wait_for("telemetry", lambda each: each["state"] == "tripped" and each["occupancy"])["occupancy"]
        assert not client.ask("command", "start")["accepted"]
        assert client.ask("set/mode/generator/phase_offset_deg", "180")["accepted"]
        assert client.ask("command", "reset")["accepted"]
        client.wait_for("status", lambda status: status["state"] == "off")
        assert client.ask("command", "start")["accepted"]
        wait_until(lambda: np.max(supervisor.latest_rows["true_occupancy"]) < hot / 30)
    assert supervisor.result.status == "stopped"


@BOTH_VERSIONS
def test_a_retained_start_is_ignored(broker):
    with Client(broker) as client:
        client.publish("command", "start", retain=True, qos=1).wait_for_publish()
        client.publish("set/loop/law", '"pll"', retain=True, qos=1).wait_for_publish()
        with idle(broker.settings(allow_commands=True)) as supervisor:
            wait_until(lambda: len(client.all("response")) == 2)
            assert all(not each["accepted"] and "retained" in each["message"] for each in client.all("response"))
            assert client.ask("command", "stop")["accepted"]
            if not broker.is_amqtt:  # only MQTT 5 marks one that is published while the run listens
                assert not client.ask("command", "start", retain=True)["accepted"]
            client.publish("command", "", retain=True)
            assert client.ask("command", "stop")["message"] == "Already stopped."
            assert supervisor.runner.orders == [Stop()]


@BOTH_VERSIONS
def test_a_second_run_under_the_prefix_does_not_leave_the_first_looking_ended(broker):
    with Client(broker) as client, idle(broker.settings()):
        client.wait_for("alive")
        with idle(broker.settings() | {"loop.law": "pll"}):
            wait_until(lambda: client.all("alive") == [1, 1])
        wait_until(lambda: client.all("alive") == [1, 1, None, 1])
        assert [status["status"] for status in client.all("status")][-2:] == ["stopped", "starting"]
        assert client.all("settings/loop/law") == ["paper", "pll", "paper"]


def test_read_only_unless_commands_are_allowed(broker):
    with Client(broker) as client, idle(broker.settings()) as supervisor:
        client.wait_for("alive")
        for topic, payload in [("command", "stop"), ("set/loop/law", '"pll"')]:
            response = client.ask(topic, payload)
            assert (response["topic"], response["payload"], response["accepted"]) == (topic, payload, False)
            assert "allow_commands" in response["message"]
        assert supervisor.runner.orders == []


def test_bad_messages_are_refused_and_a_flood_does_not_lock_out_stop(broker):
    with Client(broker) as client, idle(broker.settings(allow_commands=True)) as supervisor:
        client.wait_for("alive")
        client.publish("command", "stop" + " " * 3_000_000)
        oversized = client.ask("command", "stop" + " " * 100_000)
        assert "Too long" in oversized["message"]
        assert len(json.dumps(oversized)) < 500
        wait_until(lambda: len(client.all("response")) == 1 + broker.is_amqtt)
        assert "JSON" in client.ask("set/loop/law", b"\xff{")["message"]
        assert supervisor.runner.orders == []

        count, started_s = 1000 if broker.is_amqtt else 5000, time.monotonic()
        for index in range(count):
            client.publish("command", "stop" if index == count // 2 else "strat")
        client.publish("set/mode/m/cooling_rate_per_s", "1")
        wait_until(lambda: any(each["accepted"] for each in client.all("response")))
        assert supervisor.runner.orders[0] == Stop()
        assert any("only stop is obeyed" in each["message"] for each in client.all("response"))
        assert len(client.all("response")) < 25 * (1 + time.monotonic() - started_s)


def test_a_broker_that_is_absent_or_frozen_holds_nothing_up(tmp_path):
    broker = Broker(tmp_path)
    with contextlib.ExitStack() as stack, idle(broker.settings()) as supervisor:
        assert "Cannot use the MQTT broker" in wait_until(lambda: logged(supervisor, "warning"))[0]
        stack.enter_context(broker)
        with Client(broker) as client:
            client.wait_for("alive")
        psutil.Process(broker.process.pid).suspend()
    assert len(logged(supervisor, "warning")) == 1


@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket")  # paho leaves a refused handshake to the collector
def test_tls_checks_the_certificate_and_the_password_stays_out_of_sight(tmp_path, monkeypatch, caplog):
    authority, ca_file, stranger = trustme.CA(), tmp_path / "ca.pem", tmp_path / "stranger.pem"
    authority.cert_pem.write_to_path(ca_file)
    trustme.CA().cert_pem.write_to_path(stranger)
    issued, tls = authority.issue_cert("127.0.0.1"), (tmp_path / "broker.pem", tmp_path / "broker.key")
    issued.cert_chain_pems[0].write_to_path(tls[0])
    issued.private_key_pem.write_to_path(tls[1])
    caplog.set_level("DEBUG")
    with Broker(tmp_path, tls=tls, login=LOGIN) as broker, Client(broker, ca_file=ca_file, login=LOGIN) as client:
        settings = broker.settings(tls=True, username=LOGIN[0], ca_file="ca.pem")
        for password, trusted, reason in [(LOGIN[1], stranger, "not trusted"), ("wrong-horse", ca_file, "the login")]:
            monkeypatch.setenv("PHASECOOL_MQTT_PASSWORD", password)
            with idle(settings | {"mqtt.ca_file": str(trusted)}) as supervisor:
                (warning,) = wait_until(lambda: logged(supervisor, "warning"))
            assert reason in warning
            assert "horse" not in warning
        assert client.all("alive") == []
        gc.collect()

        monkeypatch.setenv("PHASECOOL_MQTT_PASSWORD", LOGIN[1])
        tables = make_config(SLOW | settings | {"loop.duration_s": 0.3}).to_dict()
        path = write_config(tmp_path, {**tables, "mqtt": {**tables["mqtt"], "ca_file": "ca.pem"}})
        result = cli("run", path, "--record", tmp_path / "run.h5", "--json")
        assert result.exit_code == 0
        client.wait_for("alive", lambda alive: alive is None)
        assert client.all("alive") == [1, None]
        assert client.all("status")[-1]["status"] == "completed"
    record = phasecool.load(tmp_path / "run.h5")
    assert record.config["mqtt"]["username"] == LOGIN[0]
    assert "horse" not in f"{result.output} {caplog.text} {record.config} {record.events}"
    assert b"horse" not in (tmp_path / "run.h5").read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="its environment is always text")
async def test_a_password_that_is_not_utf_8_is_passed_on_as_it_is(monkeypatch):
    """paho's error would quote it, in a warning and so in the record."""
    monkeypatch.setenv("PHASECOOL_MQTT_PASSWORD", os.fsdecode(b"h\xf6rse"))
    unconnected = connection.Broker(make_config({"mqtt.username": "lab"}).mqtt, print)._client(is_version_5=True)
    assert unconnected._client._password == b"h\xf6rse"


def test_an_event_loop_that_fails_does_not_end_the_run(monkeypatch):
    """Windows' select raises this beyond 512 sockets."""
    failing_once = itertools.chain([ValueError("too many file descriptors")], itertools.repeat([]))
    monkeypatch.setattr(session._RestingSelector, "select", Mock(side_effect=failing_once))
    with observed(supervisor := idle_supervisor(), None, None):
        assert "too many" in wait_until(lambda: logged(supervisor, "warning"))[0]
        for listener in supervisor.on_rows:
            listener(supervisor.latest_rows)
    assert supervisor.result.status == "stopped"


def test_the_last_will_clears_alive(broker, tmp_path):
    path = write_config(tmp_path, make_config(SLOW | broker.settings()).to_dict())
    with Client(broker) as client, running(tmp_path, path) as process:
        client.wait_for("alive", lambda alive: alive == 1)
        process.kill()
        client.wait_for("alive", lambda alive: alive is None)
    with Client(broker) as client:
        client.wait_for("status")
        client.wait_for("settings/loop/law")
        assert "alive" not in client.retained_topics()


def test_a_failed_run_clears_alive_and_says_why(broker, tmp_path):
    with socket.socket() as unanswered, Client(broker) as client:
        unanswered.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unanswered.getsockname()[1]}"
        demodulator = {"driver": "redpitaya", "address": address, "attach": True, "thermal_rms_v": 0.1}
        config = make_config(broker.settings(), demodulator=demodulator | {"bandwidth_hz": 1214})
        result = cli_json("run", write_config(tmp_path, config.to_dict()), exit_code=3)
        client.wait_for("alive", lambda alive: alive is None)
        status = client.all("status")[-1]
        assert (status["status"], status["message"]) == ("failed", result["message"])


@pytest.mark.parametrize("alarms", [(), ("THE DRIVE MAY STILL BE ON.",)])
def test_a_run_that_ends_in_an_error_says_that_the_drive_is_off_only_if_it_is(alarms):
    supervisor = idle_supervisor()
    ending = Batch([Ended("failed", alarms=alarms)], supervisor.latest_rows, 0.0)
    supervisor.runner.poll = Mock(side_effect=[phasecool.InputError("a wrong key"), ending])
    with supervisor:
        supervisor.wait()
    status = Telemetry(supervisor, Steering(supervisor).reheating).status()
    assert (status["message"], status["drive_confirmed_off"]) == ("a wrong key", not alarms)


def test_a_dry_run_opens_no_connection(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        config = make_config({"mqtt.host": "127.0.0.1", "mqtt.port": server.getsockname()[1]})
        result = cli("run", write_config(tmp_path, config.to_dict()), "--dry-run")
        assert (result.exit_code, "no MQTT" in result.stderr) == (0, True)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    ("assignments", "reason"),
    [
        (["password=horse"], "PHASECOOL_MQTT_PASSWORD"),
        (["host=mqtt://lab:horse@localhost"], "alone"),
        (["host=localhost:1883"], "alone"),
        (["host=a..b"], "alone"),
        (["prefix=lab/#"], "no +, #"),
        (["prefix=/"], "no +, #"),
        (["ca_file=ca.pem"], "tls = true"),
        (["tls=true", "ca_file=missing.pem"], "cannot read"),
        (["tls=true", f"ca_file='{__file__}'"], "no certificate"),
    ],
)
def test_a_bad_table_is_refused_before_the_run(assignments, reason):
    with held_port() as holder:
        keys = ["host=127.0.0.1", f"port={holder.getsockname()[1]}", *assignments]
        result = cli("run", *(f"--set=mqtt.{key}" for key in keys))
    assert (result.exit_code, reason in result.stderr, "horse" in result.output) == (2, True, False)


def test_a_broker_that_keeps_hanging_up_does_not_end_the_observers(monkeypatch):
    """aiomqtt then asks to write to a closed socket, on which Windows' select fails as a whole."""
    for name in ("_FIRST_RETRY_S", "_LONGEST_RETRY_S"):
        monkeypatch.setattr(f"phasecool_console.remote.mqtt.{name}", 0.001)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        with idle({"mqtt.host": "127.0.0.1", "mqtt.port": listener.getsockname()[1], "mqtt.prefix": "lab"}):
            for _ in range(40):
                with listener.accept()[0] as client, contextlib.suppress(OSError):
                    client.recv(4096)
                    client.sendall(b"\x20\x03\x00\x00\x00")  # CONNACK
                    client.sendall(b"\x90\x07" + client.recv(4096)[2:4] + bytes(5))  # SUBACK, with SUBSCRIBE's number
                    client.recv(4096)
            listener.close()
