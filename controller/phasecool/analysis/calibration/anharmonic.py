"""The response of a mode whose Duffing shift turns every change of its energy into a large change of its phase.

No model foretells such a phase, so it is taken from the readings. Only the steps of |a| are fitted, and they are linear
in the gain: d|a| = Re(−i·gain·V·e^{i(φ − 2θ)}/2)·|a|·dt. The bursts' random angles keep that free of bias.
"""

import math

import numpy as np
from scipy import signal

from phasecool.analysis.calibration.noise import Floats
from phasecool.analysis.calibration.response import Response, usual_write_s
from phasecool.analysis.calibration.schedule import Readings, Schedule
from phasecool.config import LowPass, Mode
from phasecool.kernels import Structs, occupancy_of

_UNDIMMINGS, _MOST_CORNERS = 2, 0.5  # the filter dims and delays a detuned mode
_BLOCK_TICKS = 128  # over which the frequency at low energy is taken as steady
_DELAYS_TRIED = 40
_PLAUSIBLE = 9.0  # in χ²: three standard errors
_PARTS = 40


def is_anharmonic(mode: Mode, schedule: Schedule) -> bool:
    """Whether the shift at the bath's energy turns the mode by over a radian in a burst."""
    return math.tau * abs(mode.duffing_hz) * schedule.burst_s > 1


class Course:
    """A mode's amplitude and unwrapped phase, under one assumption about the sign of Y. It needs two usable rows.

    The Duffing shift of each reading tells how many whole turns lie between it and the next.
    """

    def __init__(
        self, rows: Structs, mode: Mode, low_pass: LowPass | None, y_sign: int, rest_rad_per_s: float = 0.0
    ) -> None:
        """`rest_rad_per_s` is a guess at the detuning at low energy, good to half a turn in a tick."""
        self._rows, self._lag_s = rows, low_pass.lag_s if low_pass else 0.0
        good = rows[rows["usable"]]
        self._times_s, readings = good["sample_time_s"], good["envelope"] if y_sign > 0 else good["envelope"].conj()
        self._spans_s = np.maximum(np.diff(self._times_s), 1e-9)
        self._duffing = math.tau * mode.duffing_hz / mode.bath_occupancy

        is_moved = np.diff(rows["reference_offset_hz"]) != 0
        ends_s = rows["sample_time_s"][[0, -1]] + [-1, 1]
        self._retuned_s = np.concatenate([ends_s[:1], rows["retuned_s"][1:][is_moved], ends_s[1:]])
        references = math.tau * rows["reference_offset_hz"][np.append(True, is_moved)]
        self._reference_rad = np.append(0, np.cumsum(references * np.diff(self._retuned_s)))
        reference_rad = np.interp(self._times_s, self._retuned_s, self._reference_rad)

        envelopes = readings = readings * np.exp(1j * reference_rad)
        self._unwrap(envelopes, rest_rad_per_s)
        for _ in range(_UNDIMMINGS if low_pass else 0):
            assert low_pass
            detunings = np.append(self._rests, self._rests[-1]) + self._duffing * occupancy_of(envelopes)
            detunings -= references[np.searchsorted(self._retuned_s[1:-1], self._times_s)]
            # Further out, the correction would feed on itself.
            envelopes = readings / low_pass.response(detunings / math.tau, most_corners=_MOST_CORNERS)
            self._unwrap(envelopes, rest_rad_per_s)

    def _unwrap(self, envelopes: Readings, guess: float) -> None:
        self.amplitudes: Floats = np.abs(envelopes)
        shifts = self._duffing * (occupancy_of(envelopes[1:]) + occupancy_of(envelopes[:-1])) / 2
        turns = np.exp(1j * (np.angle(envelopes[1:] * envelopes[:-1].conj()) - (guess + shifts) * self._spans_s))
        # A long gap says too little of its whole turns.
        usual_s = float(np.median(self._spans_s))
        sums = np.add.reduceat(turns * (self._spans_s < 1.5 * usual_s), np.arange(0, len(turns), _BLOCK_TICKS))
        drifts_rad = np.unwrap(np.angle(sums))
        drifts_rad -= math.tau * round(np.median(drifts_rad) / math.tau)
        drifts = (drifts_rad / usual_s).repeat(_BLOCK_TICKS)[: len(turns)]
        surprises_rad = np.angle(turns * np.exp(-1j * drifts * self._spans_s))
        self._rests: Floats = guess + drifts
        self.misfit = float(np.sum(1 - np.cos(surprises_rad)))
        """How badly the Duffing shift and the retunings explain the turning. The wrong sign of Y has more."""
        steps_rad = (self._rests + shifts) * self._spans_s + surprises_rad
        self.unforeseen_rad: Floats = np.diff(steps_rad / self._spans_s, prepend=0) * self._spans_s
        """By how much each step turned further than the one before it would have."""
        self._phases_rad = np.cumsum(np.append(np.angle(envelopes[0]), steps_rad))

    def rest_rad_per_s(self, span_s: float) -> tuple[float, float]:
        """The mean and the scatter of the detuning at low energy, over the last so many seconds."""
        rests = self._rests[self._times_s[1:] >= self._times_s[-1] - span_s]
        return float(rests.mean()), float(rests.std())

    @property
    def shift_rad_per_s(self) -> float:
        """At the last reading."""
        return self._duffing * float(self.amplitudes[-1]) ** 2 / 2

    def pushes(self, after_write_s: float = 0.0) -> Readings:
        """Each step of the amplitude is the real part of the gain times this."""
        rows, edges_s = self._rows, self._times_s - self._lag_s
        sent_s = np.maximum.accumulate(rows["sample_time_s"] + np.nan_to_num(rows["write_delay_s"])) + after_write_s
        fine_s = np.unique(np.concatenate([sent_s, edges_s, self._retuned_s[1:-1]]))
        drives_v = np.append(0, rows["amplitude_v"] * np.exp(1j * rows["driven_phase_rad"]))
        phases_rad = np.interp(fine_s, self._times_s, self._phases_rad)
        phases_rad -= np.interp(fine_s, self._retuned_s, self._reference_rad)
        areas = drives_v[np.searchsorted(sent_s, fine_s[:-1], side="right")] * np.diff(fine_s)
        areas *= np.exp(-1j * (phases_rad[1:] + phases_rad[:-1])) * np.sinc(np.diff(phases_rad) / np.pi)
        steps: Readings = np.diff(np.append(0, np.cumsum(areas))[np.searchsorted(fine_s, edges_s)])
        return -0.25j * steps * (self.amplitudes[1:] + self.amplitudes[:-1])


def fit_anharmonic_response(
    rows: Structs, mode: Mode, low_pass: LowPass | None, schedule: Schedule, stated_delay_s: float
) -> Response:
    """Least squares for each sign of Y and each delay.

    The delay is the stated one, or the writes' own if that is longer, unless the fit rules it out.
    """
    write_s = usual_write_s(rows)
    delays_s = np.append(max(write_s, stated_delay_s), schedule.settling_s * np.linspace(0, 1, _DELAYS_TRIED) ** 2)
    rest_hz, followed = 0.0, rows[rows["usable"] & (rows["reference_offset_hz"] != 0)]
    if len(followed):
        shifts_hz = mode.duffing_hz * occupancy_of(followed["envelope"]) / mode.bath_occupancy
        rest_hz = float(np.median(followed["reference_offset_hz"] - shifts_hz))
    rows = rows[int(np.argmax(rows["amplitude_v"] > 0)) :]
    courses = {sign: Course(rows, mode, low_pass, sign, math.tau * rest_hz) for sign in (1, -1)}
    fits = {sign: [_Fit(course, each - write_s) for each in delays_s] for sign, course in courses.items()}
    sign = max(fits, key=lambda sign: max(fit.explained for fit in fits[sign]))
    explained = np.array([fit.explained for fit in fits[sign]])
    is_plausible = explained >= explained.max() - _PLAUSIBLE
    chosen = 0 if is_plausible[0] else int(explained.argmax())
    step_s = float(np.sort(np.abs(delays_s - delays_s[chosen]))[2])
    delay_error_s = max(float(np.abs(delays_s[is_plausible] - delays_s[chosen]).max()), step_s) / 3
    fit, rest = fits[sign][chosen], courses[sign].rest_rad_per_s(1.0)
    return Response(sign < 0, fit.gain, *fit.errors(), float(delays_s[chosen]), delay_error_s, *rest)


class _Fit:
    def __init__(self, course: Course, after_write_s: float) -> None:
        steps, pushes = np.diff(course.amplitudes), course.pushes(after_write_s)
        # Detection noise, and what leaks in from other modes, make each step undo a part of the last.
        overlap = min(max(-float(steps[1:] @ steps[:-1]) / max(float(steps @ steps), 1e-300), 1e-6), 0.49)
        memory = (1 - math.sqrt(1 - 4 * overlap**2)) / (2 * overlap)
        # A step's own noise moves the phase that its push is reckoned from. So the weights are the pushes as they
        # could have been foreseen, which makes this a fit by instrumental variables.
        foreseen = pushes * np.exp(1j * course.unforeseen_rad)
        columns = signal.lfilter([1], [1, -memory], [pushes.real, -pushes.imag, foreseen.real, -foreseen.imag, steps])
        self._weights = np.linalg.pinv(columns[2:4] @ columns[:2].T) @ columns[2:4]
        solution = self._weights @ columns[4]
        self.gain, self._misfits = complex(*solution), columns[4] - solution @ columns[:2]
        self._covariance = self._weights @ self._weights.T * self._misfits.var()
        self.explained = float(solution @ np.linalg.pinv(self._covariance) @ solution)
        """In χ²."""

    def errors(self) -> tuple[float, float]:
        """Of the gain's size and of its angle: from the noise, or from the scatter between parts if that is more."""
        starts = np.unique(np.arange(_PARTS) * len(self._misfits) // _PARTS)
        by_part = np.add.reduceat(self._weights * self._misfits, starts, axis=1)
        along = np.exp(1j * np.angle(self.gain))
        axes = np.array([[along.real, along.imag], [-along.imag, along.real]])
        variances = np.maximum(np.diag(axes @ self._covariance @ axes.T), ((axes @ by_part) ** 2).sum(1))
        return math.sqrt(variances[0]), math.sqrt(variances[1]) / max(abs(self.gain), 1e-300)
