"""The config while it is being measured: what the user gave, and what was found, each with a remark."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from phasecool.config import FORMAT, Config, Place, apply_override, edit_config
from phasecool.errors import InputError
from phasecool.files import create_file
from phasecool.rig import find_driver, load_config, patient

_HEADING = """\
# Written by `phasecool setup`. Each remark says where a value came from: check those that are marked ASSUMED.
# Run the setup again, to a new file, when the cabling, the actuator or the detector's gain has changed."""
UNCALIBRATED = "no drive until `phasecool setup FILE --resume` has calibrated it"
# For what is not known yet. A quarter of a volt opens a lock-in's widest range.
_STAND_INS = {"linewidth_hz": 0, "demodulator.thermal_rms_v": 0.25, "generator.rate_per_s_per_v": 1}
_ROOM_K = 293
_REMARK_COLUMN = 32


class Entry(NamedTuple):
    value: float | bool | str
    remark: str


class Wiring(NamedTuple):
    """The instruments, and the user's own values by dotted key."""

    driver: str
    address: str
    generator_driver: str
    generator_address: str
    max_v: float
    settings: Mapping[str, Any]


class Draft:
    """A config's tables and remarks. Its modes have no drive: `cooling_rate_per_s` is 0."""

    def __init__(self, wiring: Wiring, count: int) -> None:
        """With a count of 0 it has one mode to search with, and leaves out the settings of single modes."""
        modes = [_mode_table(wiring, number + 1) for number in range(count or 1)]
        self._tables: dict[str, Any] = {"format": FORMAT, "loop": {}, "mode": modes}
        self._remarks: dict[Place, str] = {}
        for key, value in wiring.settings.items():
            try:
                self._remarks |= dict.fromkeys(apply_override(self._tables, key, value), "as given")
            except InputError:
                if count:
                    raise
        for index, mode in enumerate(modes):
            mode["cooling_rate_per_s"], self._remarks["mode", index, "cooling_rate_per_s"] = 0, UNCALIBRATED
            self._remarks["mode", index, "generator", "max_v"] = "peak volts, never exceeded"
            if "thermal_occupancy" not in mode:
                self.put(index, {"temperature_k": Entry(_ROOM_K, "ASSUMED: the bath's, with the mode uncooled")})

    def given(self, index: int, key: str) -> Any:
        """The user's value for a mode's dotted key, or None."""
        *tables, name = key.split(".")
        table = self._tables["mode"][index]
        is_given = self._remarks.get(("mode", index, *tables, name)) == "as given"
        return (table[tables[0]] if tables else table).get(name) if is_given else None

    def put(self, index: int, entries: Mapping[str, Entry]) -> None:
        """Set a mode's dotted keys, except those that the user gave."""
        for key, (value, remark) in entries.items():
            if self.given(index, key) is None:
                (place,) = apply_override(self._tables, f"mode.{index}.{key}", value)
                self._remarks[place] = remark

    def config_at(self, frequencies_hz: Sequence[float]) -> Config:
        """All the modes at rough frequencies, with stand-ins for what is yet to be measured."""
        modes = [{"frequency_hz": each} | self._with_stand_ins(index) for index, each in enumerate(frequencies_hz)]
        return load_config(self._tables | {"mode": modes})

    def listening_config(self, index: int, settings: Mapping[str, Any]) -> Config:
        """For one mode alone, with long timeouts."""
        tables = self._tables | {"mode": [self._with_stand_ins(index)]}
        return patient(load_config(tables, {"safety.timeout_s": None, "loop.runs_on": None, **settings}))

    def write(self, path: Path, count: int) -> None:
        """Create a file with the first modes."""
        lines = [_HEADING, *self._lines(self._tables | {"mode": self._tables["mode"][:count]}, ())]
        create_file(path, "\n".join([*lines, ""]).encode())

    def _with_stand_ins(self, index: int) -> dict[str, Any]:
        mode: dict[str, Any] = copy.deepcopy(self._tables["mode"][index])
        for key, value in _STAND_INS.items():
            if self.given(index, key) is None:
                apply_override(mode, key, value)
        return mode

    def _lines(self, table: dict[str, Any], place: Place) -> Iterator[str]:
        inner = {key: value for key, value in table.items() if isinstance(value, dict) or (key, place) == ("mode", ())}
        for key, value in table.items():
            if key not in inner:
                line, remark = tomlkit.dumps({key: value}).strip(), self._remarks.get((*place, key))
                yield f"{line:<{_REMARK_COLUMN}} # {remark}" if remark else line
        for key, value in inner.items():
            name = ".".join(step for step in (*place, key) if isinstance(step, str))
            if isinstance(value, dict):
                yield from ["", f"[{name}]", *self._lines(value, (*place, key))]
            for index, mode in enumerate(value) if isinstance(value, list) else ():
                yield from ["", f"[[{name}]]", *self._lines(mode, (key, index))]


def update(path: Path, entries: Mapping[Place, Entry]) -> None:
    """Put values and their remarks into a draft's file."""
    items = {}
    for place, (value, remark) in entries.items():
        items[place] = item = tomlkit.item(value).comment(remark)
        item.trivia.comment_ws = " " * max(1, _REMARK_COLUMN + 1 - len(f"{place[-1]} = {item.as_string()}"))
    edit_config(path, items)


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _mode_table(wiring: Wiring, number: int) -> dict[str, Any]:
    demodulator: dict[str, Any] = {"driver": wiring.driver, "address": wiring.address}
    keys = find_driver(wiring.driver).demodulator_config
    # On this PC there is only ever an emulator or a tunnel, and nothing to log in to.
    if keys and "attach" in keys.model_fields and wiring.address.lower().startswith(("127.", "localhost", "[::1]")):
        demodulator["attach"] = True
    generator = {"driver": wiring.generator_driver, "address": wiring.generator_address, "max_v": wiring.max_v}
    return {"name": f"mode{number}", "demodulator": demodulator, "generator": generator}
