"""The second half of a setup: timing the instruments, calibrating, and giving the file its drive."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phasecool.analysis.calibration import STRENGTH, Measured, Schedule
from phasecool.config import Config, Mode, Place, find_places
from phasecool.design import highest_rate_per_s
from phasecool.errors import InputError, InstrumentError
from phasecool.rig import Rig, WallClock, load_config
from phasecool.session import OnProgress, run_to_end
from phasecool.session.calibration import Calibration, CalibrationResult
from phasecool.session.checking import check
from phasecool.session.setting_up import planning
from phasecool.session.setting_up.draft import Entry, rounded, update
from phasecool.session.setting_up.questions import ask, say
from phasecool.session.setting_up.result import SetupResult
from phasecool.units import quantity, with_error

_SHORTEST_INTERVAL_S = 5e-4
_INTERVAL_MARGIN = 1.25
_BURSTING_PER_S = 10.0  # bursts of 30 ms, which a busy PC's late ticks hardly lengthen
_BURSTING_IN_DAMPINGS = 30.0
_TICKS_IN_A_BURST = 4
_HEADROOM = 4.0  # a calibration uses up to this many times the stated drive
_PAIRS, _LEAST_PAIRS = 100, 45
_SHORTEST_S, _AFFORDABLE_S = 10.0, 40.0
_GOOD_OFFSET_DEG, _GOOD_GAIN = 4.0, 0.04
_SLOW_QUANTILE = 0.998
_GENERATOR_KEYS = ("rate_per_s_per_v", "phase_offset_deg", "delay_s")


class Finisher:
    """Works on a file whose modes have no drive. What each step measures goes into the file at once."""

    def __init__(self, path: Path, settings: Mapping[str, Any], on_progress: OnProgress) -> None:
        self._path, self._on_progress, self._warnings = path, on_progress, list[str]()
        tables = load_config(path).to_dict()
        if any(mode.cooling_rate_per_s or not mode.generator.is_real for mode in self._config.modes):
            raise InputError(f"{path} is not an unfinished setup, and is left as it is. Try `phasecool calibrate`.")
        # A given Γ waits for the calibration, so only its key can be checked now.
        load_config(path, {key: 0 if is_rate(key) else value for key, value in settings.items()})
        self._rates_per_s: dict[int, float] = {}
        given: dict[Place, Entry] = {}
        for key, value in settings.items():
            for place in find_places(tables, key):
                if is_rate(key):
                    self._rates_per_s[int(place[1])] = value
                elif value is not None:
                    given[place] = Entry(value, "as given")
        update(path, given)

    @property
    def _config(self) -> Config:
        return load_config(self._path)

    def finish(self, may_drive: bool) -> SetupResult:
        self._limit_voltage()
        interval_s, slow_tick_s = self._time_instruments()
        self._check_given_rates()
        config = self._probing_config(interval_s, slow_tick_s, is_gain_known=False)
        duration_s = _duration_s(config)
        limits = ", ".join(dict.fromkeys(quantity(mode.generator.max_v or 0.0, "V") for mode in config.modes))
        question = (
            f"Calibrate now? For about {duration_s:.0f} s it drives the actuator in bursts, up to {limits}. [y/N]"
        )
        if not may_drive and ask(question, "--yes").lower() not in ("y", "yes"):
            return self._result("stopped", "Nothing was driven.")

        calibration = Calibration(config, duration_s=duration_s, is_gain_known=False)
        found, measured = self._calibrate(calibration)
        is_unclear = found.status == "failed" and bool(found.measured)  # and not an instrument's failure
        is_rough = any(map(_is_rough, measured))
        if (is_unclear and duration_s <= _AFFORDABLE_S) or (2 * duration_s <= _AFFORDABLE_S and is_rough):
            say("That was not clear enough, so it calibrates once more, for twice as long.")
            # Slower ticks are missed less often, but do not follow a Duffing shift.
            interval_s *= 2 if is_unclear and not any(mode.duffing_hz for mode in config.modes) else 1
            config = self._probing_config(interval_s, slow_tick_s, is_gain_known=not is_unclear)
            calibration = Calibration(config, duration_s=2 * duration_s, is_gain_known=not is_unclear)
            found, measured = self._calibrate(calibration)
        if found.status != "completed":
            return self._result(found.status, found.message)
        self._warnings += [
            f"{each.name}: the calibration is rough. `phasecool calibrate --write --duration-s` improves it."
            for each in measured
            if _is_rough(each, 2)
        ]
        rows = np.concatenate(calibration.batches)[:, 0]
        self._give_drive(float(np.quantile(rows["lateness_s"] + rows["duration_s"], _SLOW_QUANTILE)))
        return self._result("completed", "")

    def _limit_voltage(self) -> None:
        for index, mode in enumerate(self._config.modes):
            if (most_v := getattr(mode.generator, "full_scale_v", math.inf)) < (mode.generator.max_v or 0.0):
                update(self._path, {("mode", index, "generator", "max_v"): Entry(most_v, "all that the output gives")})
                self._warnings.append(f"{mode.name}: the output reaches only {most_v:g} V, so that is its max_v.")

    def _time_instruments(self) -> tuple[float, float]:
        """Set the interval, unless the file has one. Returns one to calibrate at, and the longest tick."""
        self._on_progress("Timing the instruments", 0.0)
        found = check(planning.with_filters(self._config), connect=True, on_progress=lambda *_: None)
        if found.status != "completed":
            raise InstrumentError(found.message)
        needed_s = found.timing["shortest_interval_s"]
        say(f"A tick takes these instruments {quantity(found.timing['tick_median_s'], 's')}.")
        if "interval_s" not in self._config.loop.model_fields_set:
            interval_s = rounded(max(_INTERVAL_MARGIN * needed_s, _SHORTEST_INTERVAL_S))
            remark = f"measured: 19 in 20 ticks took under {quantity(needed_s, 's')}"
            update(self._path, {("loop", "interval_s"): Entry(interval_s, remark)})
        # Ticks that are no faster than the bursts need are seldom missed.
        leisurely_s = min(STRENGTH / _bursting_per_s(mode) for mode in self._config.modes) / _TICKS_IN_A_BURST
        return max(self._config.loop.interval_s, _INTERVAL_MARGIN * needed_s, leisurely_s), found.timing["tick_max_s"]

    def _check_given_rates(self) -> None:
        """Refuse a Γ that no actuator could make work. Whether `max_v` allows it must wait for the calibration."""
        config = self._config
        interval_s, tables = config.loop.nominal_interval_s, config.to_dict()
        most_per_s = highest_rate_per_s(config, interval_s, 0.0, None)
        for index, rate_per_s in self._rates_per_s.items():
            table = tables["mode"][index]
            if rate_per_s > most_per_s:
                raise InputError(
                    f"{table['name']}: Γ = {rate_per_s:g}/s is too high for a tick every {quantity(interval_s, 's')}. "
                    f"Give a cooling_rate_per_s of at most {_rounded_down(most_per_s):g}, or leave it out."
                )
            table["cooling_rate_per_s"] = rate_per_s
            table["generator"]["rate_per_s_per_v"] = 2 * rate_per_s / planning.share_v(config, index)
        load_config(tables)  # which refuses a Γ that is too high for the mode's frequency

    def _probing_config(self, interval_s: float, slow_tick_s: float, *, is_gain_known: bool) -> Config:
        # No law runs meanwhile, but the warnings about one would be shown.
        keys = {"loop.interval_s": interval_s, "safety.timeout_s": None, "loop.law": "kalman"}
        config = load_config(self._path, keys)
        timeout_s = planning.needed_timeout_s(config.loop.nominal_interval_s, slow_tick_s)
        tables = planning.with_filters(config).to_dict()
        for index, (mode, table) in enumerate(zip(config.modes, tables["mode"], strict=True)):
            rate_per_s = min(_bursting_per_s(mode), *planning.loop_limits(config, index, timeout_s).values())
            most_v = 0.99 * planning.share_v(config, index)
            if is_gain_known:
                rate_per_s = min(rate_per_s, most_v * mode.rate_per_s_per_v)
            else:
                table["generator"]["rate_per_s_per_v"] = _HEADROOM * rate_per_s / most_v
            table["cooling_rate_per_s"] = rate_per_s
        return _with_timeout(load_config(tables), timeout_s)

    def _calibrate(self, calibration: Calibration) -> tuple[CalibrationResult, list[Measured]]:
        run_to_end(calibration.supervisor, lambda _, share: self._on_progress("Calibrating", share))
        found = calibration.result()
        measured = found.measured if found.status == "completed" else []
        for index, each in enumerate(measured):
            entries = {("generator", key): _entry(each, key) for key in _GENERATOR_KEYS}
            entries["demodulator", "conjugate"] = Entry(each.values["conjugate"], "calibrated: whether Y is inverted")
            places: dict[Place, Entry] = {("mode", index, *key): entry for key, entry in entries.items()}
            update(self._path, places | {("mode", index, "frequency_hz"): _entry(each, "frequency_hz")})
        return found, measured

    def _give_drive(self, slow_tick_s: float) -> None:
        config, entries = self._config, dict[Place, Entry]()
        timeout_s = planning.needed_timeout_s(config.loop.nominal_interval_s, slow_tick_s)
        if "law" not in config.loop.model_fields_set:
            entries["loop", "law"] = Entry("kalman", "it follows a drifting frequency, and allows for the delay")
            config = config.model_copy(update={"loop": config.loop.model_copy(update={"law": "kalman"})})
        tables, filters = config.to_dict(), []
        for index, table in enumerate(tables["mode"]):
            given = self._rates_per_s.get(index)
            rate_per_s, limit, low_pass = planning.choose(config, index, timeout_s, given)
            table["cooling_rate_per_s"] = given or _rounded_down(rate_per_s)
            remark = "Γ, as given" if given else f"Γ, limited by {limit}"
            entries["mode", index, "cooling_rate_per_s"] = Entry(table["cooling_rate_per_s"], remark)
            filters.append(low_pass)
        planned = planning.with_filters(_with_timeout(load_config(tables), timeout_s), filters)
        for index, mode in enumerate(planned.modes):
            if (real := mode.demodulator.low_pass) and not config.modes[index].demodulator.low_pass:
                corner = Entry(rounded(real.corner_hz, 4), "as wide as the noise and the interval allow")
                entries["mode", index, "demodulator", "bandwidth_hz"] = corner
                entries["mode", index, "demodulator", "filter_order"] = Entry(real.order, "stages")
        if planned.safety.timeout_s != config.safety.timeout_s:
            entries["safety", "timeout_s"] = Entry(planned.timeout_s, "what the slowest ticks need")
        if config.loop.duration_s is None:
            duration_s = rounded(max(10, *(100 / mode.cooling_rate_per_s for mode in planned.modes)))
            entries["loop", "duration_s"] = Entry(duration_s, "leave out to run until stopped")
        update(self._path, entries)
        self._warnings += Rig(self._config, WallClock()).review()

    def _result(self, status: str, message: str) -> SetupResult:
        if status != "completed":
            message = f"{message}\n{how_to_resume(self._path)}".strip()
        return SetupResult(status, message, self._path, self._config, self._warnings)


def is_rate(key: str) -> bool:
    """Whether a key of `--set` is Γ."""
    return key.endswith(".cooling_rate_per_s")


def how_to_resume(path: Path) -> str:
    return f"{path} has what was measured so far, and no drive. Go on with `phasecool setup {path} --resume`."


def _bursting_per_s(mode: Mode) -> float:
    return max(_BURSTING_PER_S, _BURSTING_IN_DAMPINGS * mode.damping_per_s, abs(mode.duffing_hz))


def _with_timeout(config: Config, needed_s: float) -> Config:
    if config.safety.timeout_s or config.timeout_s >= 0.99 * needed_s:
        return config
    return load_config(config, {"safety.timeout_s": rounded(1.05 * needed_s)})


def _duration_s(config: Config) -> float:
    abilities = Rig(config, WallClock()).abilities()
    pair_s = max(Schedule.of(config, *each).pair_s for each in zip(config.modes, abilities, strict=True))
    return max(_SHORTEST_S, min(_PAIRS * pair_s, _AFFORDABLE_S), _LEAST_PAIRS * pair_s)


def _is_rough(found: Measured, allowance: float = 1.0) -> bool:
    gain_error = found.errors["rate_per_s_per_v"] / found.values["rate_per_s_per_v"]
    return max(found.errors["phase_offset_deg"] / _GOOD_OFFSET_DEG, gain_error / _GOOD_GAIN) > allowance


def _entry(found: Measured, key: str) -> Entry:
    return Entry(found.rounded(key), f"calibrated: {with_error(found.values[key], found.errors[key])}")


def _rounded_down(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return rounded(math.floor(value / step) * step)
