"""Keeping a reference on a mode that its Duffing shift moves about. Otherwise a drive turns against it in each tick."""

import math

import numpy as np

from phasecool.analysis.calibration import Course
from phasecool.kernels import Structs, occupancy_of
from phasecool.runner import Retune
from phasecool.session import Script, Supervisor, rows_until

_FEWEST_READINGS = 2
_SWINGS, _ROUGH_SWINGS = 14, 4
_CLEARLY = 2.0  # in scatters of one swing, which is five standard errors of their median
_SETTLING_LAGS = 4
_REST_GAIN = 0.03  # so low that no one round can move the guess by a whole turn in a tick


def usable_rows(supervisor: Supervisor, index: int, span_s: float) -> Script[Structs]:
    """A mode's rows of the next so many seconds, or of more until a few are usable."""
    rows = supervisor.latest_rows[:0, index]
    while np.count_nonzero(rows["usable"]) < _FEWEST_READINGS:
        rows = np.concatenate([rows, (yield from rows_until(supervisor, supervisor.time_s + span_s))[:, index]])
    return rows


def retune(supervisor: Supervisor, index: int, offset_rad_per_s: float, settling_s: float) -> Script[None]:
    obeyed = supervisor.order(Retune(index, offset_rad_per_s / math.tau))
    while not obeyed.done():
        yield supervisor.time_s + supervisor.config.loop.nominal_interval_s
    yield from rows_until(supervisor, obeyed.result() + settling_s)


class Follower:
    """It keeps a guess at the detuning at low energy under each sign of Y, and trusts the one that fits better."""

    def __init__(self, supervisor: Supervisor, index: int, may_retune: bool) -> None:
        self._supervisor, self._index, self._may_retune = supervisor, index, may_retune
        self._mode, self._low_pass = supervisor.config.modes[index], supervisor.abilities[index].low_pass
        self._rests, self._misfits = {1: 0.0, -1: 0.0}, {1: 0.0, -1: 0.0}

    @property
    def y_sign(self) -> int:
        return min(self._misfits, key=self._misfits.__getitem__)

    def approach(self, occupancy: float) -> Script[None]:
        """Move the reference onto the mode, by which side of it reads the more. The turning would allow any alias."""
        if not (self._may_retune and self._low_pass):
            return
        corner, order = math.tau * self._low_pass.corner_hz, self._low_pass.order
        duffing, swing = math.tau * self._mode.duffing_hz / self._mode.bath_occupancy, corner / 2
        settling_s, offset, rests = _SETTLING_LAGS * self._low_pass.lag_s, duffing * occupancy, []
        passed = float(self._low_pass.power_gain(swing / math.tau))
        for _ in range(_SWINGS):
            seen = []
            for side in (-swing, swing):
                yield from retune(self._supervisor, self._index, offset + side, settling_s)
                rows = yield from usable_rows(self._supervisor, self._index, self._low_pass.lag_s)
                seen.append(max(float(occupancy_of(rows["envelope"][rows["usable"]][-1])), 1e-300))
            detuning = math.log(seen[1] / seen[0]) * (corner**2 + swing**2) / (4 * order * swing)
            offset += min(max(detuning, -corner), corner)
            rests.append(offset - duffing * math.sqrt(seen[0] * seen[1]) / passed)
        rests = rests[_ROUGH_SWINGS:]
        # Unless it is clearly wrong, the config's frequency is the better guess.
        if abs(rest := float(np.median(rests))) > _CLEARLY * np.std(rests):
            self._rests = dict.fromkeys(self._rests, rest)
        yield from retune(self._supervisor, self._index, offset, settling_s)

    def follow(self, rows: Structs) -> dict[int, Course]:
        """Take a round's rows, and order the reference to where they end. Returns their course by the sign of Y."""
        courses = {sign: Course(rows, self._mode, self._low_pass, sign, rest) for sign, rest in self._rests.items()}
        found = {sign: course.rest_rad_per_s(math.inf)[0] for sign, course in courses.items()}
        for sign, course in courses.items():
            self._rests[sign] += _REST_GAIN * (found[sign] - self._rests[sign])
            self._misfits[sign] += course.misfit
        if self._may_retune:
            offset_rad_per_s = found[self.y_sign] + courses[self.y_sign].shift_rad_per_s
            self._supervisor.order(Retune(self._index, offset_rad_per_s / math.tau))
        return courses
