"""The second release's surface, which also pins record columns, MQTT fields and the JSON of more commands.

Running this file wrote `surface-2.json`. Never run it again once that is released: a later release adds a file.
"""

import contextlib
import json
import re
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # for when it is run by itself

import numpy as np
import pytest

import phasecool
from compatibility import test_surface as first
from phasecool.session import Steering, Supervisor
from phasecool_console import pytest_plugin
from phasecool_console.remote.paths import values_by_path
from phasecool_console.remote.telemetry import Telemetry, occupancy_sums
from support import ROOT, cli_json, make_config

PINNED = first.FOLDER / "surface-2.json"
# Users get these from a function, and never construct them.
RETURNED = ("CalibrationResult", "CheckResult", "Identification", "ReheatResult", "Run", "ScanResult", "SetupResult")
# Reachable, but not in the manual, and so free to change.
PRIVATE = {
    "phasecool.CalibrationResult": {"measured"},
    "phasecool.Identification": {"trace", "analysis"},
    "phasecool.ReheatResult": {"sheet", "names"},
    "phasecool.ScanResult": {"sheet", "names"},
    "phasecool.ports.Driver": {"retunes_with_write", "stand_by", "write_while_off"},
}
# JSON that is slow to produce, so the tests that produce it anyway call `assert_fields`. Never take a name away.
FIELDS = {
    "setup": "status message path interval_s warnings modes.name modes.frequency_hz modes.cooling_rate_per_s "
    "modes.amplitude_v modes.predicted_temperature_k",
    "emulate": "status modes.name modes.true_occupancy",
    "emulate --list-habits": "status habits.name habits.description habits.length_s",
    "paper": "status files claims.name claims.claim claims.paper claims.ours claims.error claims.note",
    "a checked mode's loopback": "passed amplitude_v gain step_error_deg glitch slip_hz slip_tolerance_hz",
    "an identified tone": "frequency_hz rms_v",
    "MQTT": "alive status.status telemetry.sequence telemetry.unix_time_s response.topic response.payload "
    "response.accepted response.message",
}
MONITORED = {"loop.duration_s": 0.3, "mode.monitor": {"thermal_rms_v": 0.05}}


def dotted(keys, start=""):
    """The paths of all that `keys_of` has found."""
    return [
        path
        for key, inner in (keys.items() if isinstance(keys, dict) else ())
        for path in (start + key, *dotted(inner, f"{start}{key}."))
    ]


def assert_fields(name, value):
    missing = set(FIELDS[name].split()) - set(dotted(first.keys_of(value)))
    assert not missing, f"{name} has lost {missing}"


def python_names():
    found = first.python_names()
    for name in RETURNED:
        for base in getattr(phasecool, name).__mro__[1:-1]:
            found[f"phasecool.{name}"] = first.describe(base) | found[f"phasecool.{name}"]
        found[f"phasecool.{name}"].pop("parameters", None)
    with phasecool.start(make_config(), dry_run=True) as run:
        found["phasecool.Run"] |= dict.fromkeys(vars(run), True)
    for name in (*PRIVATE, *(f"phasecool.{each}" for each in RETURNED)):
        members = found[name].items()
        found[name] = {key: value for key, value in members if key[0] != "_" and key not in PRIVATE.get(name, ())}
    return found | {"phasecool_emulate's rig": first.describe(pytest_plugin.Emulation)}


def config_keys():
    record = phasecool.load_config("membrane", {"record.compact": True}).record
    return first.config_keys() | {"record": first.describe(type(record))}


def json_fields():
    quick = ["membrane", "--dry-run"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        walk = np.random.default_rng(1).normal(size=(2, 1 << 14)).cumsum(axis=1)
        np.save("trace.npy", ((walk[0] + 1j * walk[1]) * np.exp(1j * np.arange(1 << 14))).real)
        commands = {
            "reheat": ["reheat", *quick, "--repeats", 10, "--record", "run.h5"],
            "scan": ["scan", *quick, "--vary", "mode.cooling_rate_per_s=20,30", "--dwell-s", 1],
            "report": ["report", "run.h5"],
            "sweep": ["sweep", "membrane", "--vary", "mode.cooling_rate_per_s=30", "--members", 2, "--threads", 1],
            "identify": ["identify", "trace.npy", "--sample-rate-hz", 1e5],
        }
        return first.json_fields() | {name: first.keys_of(cli_json(*each)) for name, each in commands.items()}


def record_columns():
    """With their units, as `Record.read` gives them."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, is_compact in (("ticks", False), ("blocks", True)):
            config = phasecool.load_config("membrane", MONITORED | {"record.compact": is_compact})
            phasecool.run(config, dry_run=True, record=Path(folder) / f"{name}.h5")
            found[name] = dict(phasecool.load(Path(folder) / f"{name}.h5").units)
    return found


def mqtt_fields():
    """The fields of two topics, and the settings' paths. test_mqtt.py has the topics themselves."""
    with (supervisor := Supervisor(make_config({"loop.duration_s": 0.01}), dry_run=True, steerable=True)):
        supervisor.wait()
    steering = Steering(supervisor)
    telemetry = Telemetry(supervisor, steering.reheating)
    telemetry.see(rows := supervisor.latest_rows)
    topics = {"telemetry": telemetry.figures(occupancy_sums(rows)), "status": telemetry.status()}
    return first.keys_of(topics | {"settings": values_by_path(steering.settings)})


PARTS = {
    part.__name__: part for part in (python_names, config_keys, first.flags, record_columns, mqtt_fields, json_fields)
}


@pytest.mark.parametrize("part", [*list(PARTS)[:-1], pytest.param("json_fields", marks=pytest.mark.slow)])
def test_all_of_the_second_release_is_still_there(part):
    assert first.breaks(json.loads(PINNED.read_text(encoding="utf-8"))[part], PARTS[part]()) == []


def test_the_manual_names_every_pinned_field():
    pinned = json.loads(PINNED.read_text(encoding="utf-8"))
    mqtt = [*dotted({each: pinned["mqtt_fields"][each] for each in ("status", "telemetry")}), *FIELDS["MQTT"].split()]
    del pinned["json_fields"]["sweep"]["points"]["setting"], pinned["json_fields"]["sweep"]["best"]  # config keys
    commands = [*dotted(pinned["json_fields"]), *" ".join(FIELDS[each] for each in FIELDS if each != "MQTT").split()]
    for paths, pages in ((mqtt, ["mqtt"]), (commands, ["api", "setup"])):
        text = " ".join((ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8") for page in pages)
        names = {path.rpartition(".")[2].removesuffix("_error") for path in paths}
        assert names - set(re.findall(r"`(?:[\w.]+\.)?(\w+)", text)) == set()


def write_surface():
    parts = []
    for name, part in PARTS.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in part().items()]
        parts.append(f' "{name}": {{\n' + ",\n".join(lines) + "\n }")
    PINNED.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write_surface()
