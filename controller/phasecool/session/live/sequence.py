"""What the measuring sequences share: their marks in the record, their ways to end, and waiting for a cold mode."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from phasecool.analysis import Measurement
from phasecool.config import Config
from phasecool.errors import InputError
from phasecool.kernels import Cause, Structs, has_come
from phasecool.runner import Event
from phasecool.session.job import Script
from phasecool.session.steering import Steering
from phasecool.session.supervisor import Supervisor

_COOLING_BLOCK = 2.0  # in relaxation times
_LEAST_BLOCK_TICKS = 8
_LOOKS = 4  # at the rows in each wait, on a virtual clock
_LONGEST_S = 1e9


class Interrupted(Exception):
    """The sequence cannot go on. The arguments are its status and a message."""


class Tripped(Interrupted):
    """The guard has tripped."""


class Sequence:
    """Constructing one checks its arguments, and raises InputError. `script` may be closed at any time."""

    name: str

    def __init__(self, steering: Steering) -> None:
        self.steering, self.supervisor = steering, steering.supervisor
        self.status, self.message, self.start_s = "stopped", "", self.supervisor.time_s
        self.share = 0.0
        """How much of the work is done, from 0 to 1."""
        if steering.is_tripped:
            raise InputError(
                f"The guard has tripped. Put the cause right, then reset and drive_on before a {self.name}."
            )
        if steering.is_stopped:
            raise InputError(f"The drive is off. Call drive_on before a {self.name}.")
        if not math.isfinite(self.relaxation_s):
            raise InputError(f"A {self.name} needs a mode with a generator and a cooling_rate_per_s.")

    @property
    def relaxation_s(self) -> float:
        return relaxation_s(self.steering.settings.config)

    def script(self) -> Script[None]:
        self.start_s = self.supervisor.time_s
        try:
            yield from self._measure()
            self.status = "completed"
        except Interrupted as reason:
            self.status, self.message = reason.args
            yield from until_obeyed(self.supervisor, self.steering.latest_command)

    def result(self) -> Measurement:
        """Once the script has ended. It may take a while, so it is not for the supervisor's thread."""
        raise NotImplementedError

    def _measure(self) -> Script[None]:
        raise NotImplementedError

    def _mark(self, key: str, value: Any, time_s: float | None = None, message: str = "") -> None:
        time_s = self.supervisor.time_s if time_s is None else time_s
        self.steering.note(Event(time_s, "sequence", "", message, key, value))

    def _next_rows(self, until_s: float) -> Script[Structs]:
        """Raises Interrupted if somebody has stopped the drive, or the guard has tripped."""
        rows = yield until_s
        if self.steering.is_stopped:
            raise Interrupted("stopped", "The drive was stopped.")
        # A guard that tries to recapture the mode shows its trip only in the rows.
        if self.steering.is_tripped or ((rows["cause"] == Cause.GROWTH) | (rows["cause"] == Cause.LOST)).any():
            raise Tripped("tripped", self.steering.trip or "The guard tripped.")
        return rows

    def _wait(self, span_s: float, see: Callable[[Structs], None] = lambda _: None) -> Script[None]:
        end_s = self.supervisor.time_s + span_s
        while not has_come(end_s, self.supervisor.time_s):
            see((yield from self._next_rows(min(end_s, self.supervisor.time_s + span_s / _LOOKS))))

    def _cool_down(self) -> Script[None]:
        """Wait until each mode's energy has once failed to fall. That trusts no prediction of where it ends."""
        block_s = max(
            _COOLING_BLOCK * self.relaxation_s, _LEAST_BLOCK_TICKS * self.supervisor.config.loop.nominal_interval_s
        )
        is_falling, before = np.ones(len(self.supervisor.config.modes), bool), np.inf
        while is_falling.any():
            batches = [self.supervisor.latest_rows[:0]]
            end_s = self.supervisor.time_s + block_s
            while not has_come(end_s, self.supervisor.time_s):
                batches.append((yield from self._next_rows(end_s)))
            occupancies = np.concatenate([rows["occupancy"] for rows in batches])
            with np.errstate(invalid="ignore"):
                mean = np.nansum(occupancies, axis=0) / np.isfinite(occupancies).sum(axis=0)
            is_falling, before = is_falling & (mean < before), mean


def until_obeyed(supervisor: Supervisor, obeyed: Future[float] | None) -> Script[float]:
    """Wait until the rows show an order, and return the time at which it took effect.

    An order that the run's end has cancelled is waited for until the script is closed.
    """
    while obeyed and not (obeyed.done() and not obeyed.cancelled() and has_come(obeyed.result(), supervisor.time_s)):
        yield supervisor.time_s + supervisor.config.loop.nominal_interval_s
    return obeyed.result() if obeyed else supervisor.time_s


def relaxation_s(config: Config) -> float:
    """1/(Γ + γ) of the slowest driven mode, or infinity if none is driven."""
    driven = [mode for mode in config.modes if mode.cooling_rate_per_s and not mode.is_open_loop]
    return max((1 / (mode.cooling_rate_per_s + mode.damping_per_s) for mode in driven), default=math.inf)


def seconds(name: str, value: Any, least_s: float) -> float:
    """An argument that is a time, or InputError."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not least_s <= value <= _LONGEST_S:
        raise InputError(f"{name} takes a number of seconds, from {least_s:g} to {_LONGEST_S:g}.")
    return float(value)
