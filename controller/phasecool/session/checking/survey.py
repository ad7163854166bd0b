"""`check --connect` and `--loopback`, as a run that has no law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from phasecool.config import Config, Mode
from phasecool.design import Abilities, Coefficients, guard_limits, highest_rate_per_s, never_tripping
from phasecool.errors import InputError, InstrumentError
from phasecool.kernels import Structs
from phasecool.ports import Datasheet
from phasecool.rig import Rig, WallClock, load_config, patient
from phasecool.session import Job, Script, Supervisor, next_rows
from phasecool.session.checking import round_trips
from phasecool.session.checking.loopback import Loopback
from phasecool.session.checking.round_trips import complaint, median
from phasecool.session.checking.verdict import Verdict
from phasecool.units import quantity

_LEAST_USUAL_GAIN = 0.8


@dataclass
class Survey:
    """What the instruments showed, in the shape of `check --json`."""

    instruments: list[dict[str, str]]
    timing: dict[str, float]
    modes: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class RigCheck(Job):
    """Enter `supervisor` and wait for its end, then call `survey`. The guard and the watchdog work as in any run."""

    activity, is_cooling, times_instruments = "checking", False, True

    def __init__(self, config: Config, *, loopback: bool, on_progress: Callable[[str], None] = lambda _: None) -> None:
        self._looped = [index for index, mode in enumerate(config.modes) if loopback and has_real_drive(mode)]
        if loopback and not self._looped:
            raise InputError(
                "--loopback needs a mode with a real generator and a cooling_rate_per_s. To rehearse it, start "
                "`phasecool emulate zurich --loopback` and check the config `zurich`."
            )
        if loopback:  # it tests the cables and the tones, which are the same wherever the loop runs
            config = load_config(config, {"loop.runs_on": "pc", "safety.keep_cooling_without_pc": False})
        self._config, self._on_progress = config, on_progress
        self.supervisor = Supervisor(patient(config), self, real_time=True)
        self._timed = self.supervisor.latest_rows
        self._verdicts: dict[int, Verdict] = {}
        self._is_done = False
        self.supervisor.follow(self._script())

    def coefficients(self, config: Config, abilities: Sequence[Abilities]) -> list[Coefficients]:
        """A looped-back reading is the tone itself, which rises, stands still and vanishes by design."""
        coefficients = []
        laws = super().coefficients(config, abilities)
        for mode, able, law in zip(config.modes, abilities, laws, strict=True):
            limits = never_tripping(guard_limits(config, mode, able.low_pass))
            limits["patience_s"], limits["frozen_s"], limits["interval_s"] = config.timeout_s, math.inf, 0.0
            if config.loop.runs_on == "board":  # there the law takes most of a tick, so it runs, with no drive allowed
                limits["max_amplitude_v"] = 0.0
                coefficients.append(law._replace(limits=limits))
            else:
                coefficients.append(Coefficients(limits))
        return coefficients

    def survey(self) -> Survey | None:
        """None if the check was stopped. Raises InputError and InstrumentError."""
        result, events = self.supervisor.result, self.supervisor.logbook.events_after(0)[0]
        losses = [event.message for event in events if event.kind == "connection" and event.message.startswith("Lost")]
        if losses or result.status == "failed":
            raise InstrumentError("\n".join([*losses[:1], result.message]).strip())
        if result.status == "stopped" and not self._is_done:
            return None
        io_timeout_s = Rig(self._config, WallClock()).io_timeout_s
        found = Survey(
            [{"name": label, "identity": identity} for label, identity in self.supervisor.identities.items()],
            round_trips.tick_figures(self._timed),
            warnings=round_trips.review_timing(self._config, self._timed, io_timeout_s),
        )
        found.warnings[:0] = [each for each in result.warnings if each not in self.supervisor.rig.review()]
        for index, mode in enumerate(self._config.modes):
            self._add_mode(found, mode, self.supervisor.abilities[index], self._timed[:, index])
            if index in self._verdicts:
                _add_loopback(found, mode, asdict(self._verdicts[index]), self.supervisor.abilities[index].datasheet)
        return found

    def _script(self) -> Script[None]:
        rows, is_enough = self._timed, False
        while not is_enough:
            rows = np.concatenate([rows, (yield from next_rows(self.supervisor))])
            self._timed, is_enough = round_trips.timed_ticks(rows)
        for index in self._looped:
            test = Loopback(self.supervisor, index, median(self._timed["duration_s"]))
            name, tone = self._config.modes[index].name, quantity(test.amplitude_v, "V")
            self._on_progress(f"{name}: stepping a tone of {tone}, then waiting for any slip.")
            self._verdicts[index] = yield from test.script()
        self._is_done = True
        self.supervisor.finish()

    def _add_mode(self, found: Survey, mode: Mode, able: Abilities, rows: Structs) -> None:
        config, rate_per_s = self._config, math.nan
        if len(rows):
            interval_s = max(found.timing["shortest_interval_s"], config.loop.interval_s)
            delay_s = max(median(rows["write_delay_s"]), config.delay_s(mode))
            rate_per_s = highest_rate_per_s(config, interval_s, delay_s, able.low_pass)
        figures = {
            "rms_v": round_trips.rms_v(rows),
            "read_s": median(rows["read_s"]),
            "write_s": median(rows["write_s"]),
        }
        found.modes.append({**figures, "max_cooling_rate_per_s": rate_per_s})
        if text := complaint(rows):
            (found.warnings if rows["usable"].any() else found.problems).append(f"{mode.name}: {text}")
        if not mode.is_open_loop and mode.cooling_rate_per_s > rate_per_s:
            found.warnings.append(
                f"{mode.name}: Γ is too high for these instruments. Keep cooling_rate_per_s below {rate_per_s:.3g}."
            )


def _add_loopback(found: Survey, mode: Mode, verdict: dict[str, Any], sheet: Datasheet) -> None:
    problems = verdict.pop("problems")
    found.modes[-1]["loopback"] = {"passed": not problems, **verdict}
    found.problems += [f"{mode.name}: {problem}" for problem in problems]
    if not problems and verdict["gain"] < _LEAST_USUAL_GAIN:
        found.warnings.append(
            f"{mode.name}: the tone came back at {verdict['gain']:.2g} of its size. Is the input set to 50 Ω?"
        )
    if sheet.unloaded_gain > 1:
        found.warnings.append(
            f"{mode.name}: a loopback cannot show the actuator's impedance. If that is high, and not as load_ohm says, "
            f"the actuator gets {sheet.unloaded_gain:.2g} times max_v. Look at it with a scope."
        )


def has_real_drive(mode: Mode) -> bool:
    return mode.generator.is_real and mode.cooling_rate_per_s > 0
