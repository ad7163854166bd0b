"""Stepping a weak tone's phase while the generator is cabled to the input.

The actuator may have been left plugged in, and nothing here steers the tone. At the worst phase it raises the
energy by exp(∫Γ dt), so the tone is made weak enough to keep that exponent small, and is cut off at 1.
"""

import math

import numpy as np

from phasecool.errors import InstrumentError
from phasecool.kernels import Flag, Structs
from phasecool.runner import LoopBack, Tone
from phasecool.session import Script, Supervisor, next_rows, rows_until
from phasecool.session.checking.round_trips import complaint
from phasecool.session.checking.verdict import STEPS_RAD, Dwell, Verdict, judge, judge_presence

# Waits with the tone off. The slip in the first tells how many whole turns a clock slipped in the second.
PAUSES_S = (0.3, 3.0)
_PLANNED_EXPOSURE = 0.25
_MOST_EXPOSURE = 1.0
_READINGS = 5
_LEAST_SPAN_S = 0.01
# A reading's way to the PC, which its timestamp does not show.
_UNSEEN_DELAY_S = 0.015
_LOCKING_S = 5.0
_SOURCE_OHM = 50.0
_SUPERVISOR_DELAY_S = 0.01


class Loopback:
    """The test of one mode, in a run that has no law."""

    def __init__(self, supervisor: Supervisor, index: int, tick_s: float) -> None:
        self._supervisor, self._index = supervisor, index
        mode, low_pass = supervisor.config.modes[index], supervisor.abilities[index].low_pass
        # The time that the filter takes to settle to a thousandth of a step.
        self._filter_s = (5 + 2 * low_pass.order) * low_pass.lag_s / low_pass.order if low_pass else 0.0
        self._settling_s = self._filter_s + supervisor.config.delay_s(mode) + _UNSEEN_DELAY_S
        dwell_s = self._settling_s + max(_LEAST_SPAN_S, _READINGS * tick_s) + 2 * tick_s + _SUPERVISOR_DELAY_S
        self._rate_per_s = min(
            mode.cooling_rate_per_s, _PLANNED_EXPOSURE / (dwell_s * (len(STEPS_RAD) + len(PAUSES_S)))
        )
        self.amplitude_v = self._rate_per_s / mode.rate_per_s_per_v
        sheet = supervisor.abilities[index].datasheet
        self._expected_v = self.amplitude_v * sheet.unloaded_gain / (1 + _SOURCE_OHM / sheet.input_ohm)
        self._allowance_s = _MOST_EXPOSURE / self._rate_per_s

    def script(self) -> Script[Verdict]:
        """Ends with the tone off, unless it raises InstrumentError."""
        supervisor = self._supervisor
        obeyed = supervisor.order(LoopBack(self._index))
        while not obeyed.done() or supervisor.time_s <= obeyed.result():
            yield from next_rows(supervisor)
        quiet = yield from self._dwell(None, 4 * _READINGS, max(3 * self._filter_s, 5 * _LEAST_SPAN_S))
        steps = [(yield from self._dwell(STEPS_RAD[0]))]
        if absent := judge_presence(self.amplitude_v, self._expected_v, quiet, steps[0]):
            yield from self._dwell(None)
            return absent
        for phase_rad in STEPS_RAD[1:]:
            steps.append((yield from self._dwell(phase_rad)))
        silenced, returns = (yield from self._dwell(None)), []
        for pause_s in PAUSES_S:
            yield from rows_until(supervisor, supervisor.time_s + pause_s)
            returns.append((yield from self._dwell(STEPS_RAD[0])))
            yield from self._dwell(None)
        conjugate = supervisor.config.modes[self._index].demodulator.conjugate
        return judge(self.amplitude_v, self._expected_v, conjugate, quiet, steps, silenced, returns)

    def _dwell(self, phase_rad: float | None, count: int = _READINGS, span_s: float = _LEAST_SPAN_S) -> Script[Dwell]:
        """Set the tone, or with None turn it off. Once that has settled, take so many readings for so long."""
        supervisor, is_on, started_s = self._supervisor, phase_rad is not None, self._supervisor.time_s
        supervisor.order(Tone(self._index, self._rate_per_s * is_on, phase_rad or 0.0, self._allowance_s))
        rows = supervisor.latest_rows[:0, self._index]
        while True:
            rows = np.concatenate([rows, (yield from next_rows(supervisor))[:, self._index]])
            if (rows["flags"] & Flag.DISCONNECTED).any():
                raise InstrumentError("An instrument was lost during the loopback test.")
            waited_s, dwell = supervisor.time_s - started_s, self._sorted(rows, phase_rad)
            if is_on and waited_s > self._allowance_s:
                raise InstrumentError(f"The loopback test was cut short, for the particle's sake. {_why(rows)}")
            if len(dwell.times_s) >= count and dwell.times_s[-1] >= dwell.times_s[0] + span_s:
                self._allowance_s -= waited_s * is_on
                return dwell
            if not rows["usable"].all() and waited_s > self._settling_s + span_s + _LOCKING_S:
                raise InstrumentError(f"The loopback test had no good readings. {_why(rows)}")

    def _sorted(self, rows: Structs, phase_rad: float | None) -> Dwell:
        """The usable readings, from before and after the tone had been as ordered for the settling time."""
        is_as_ordered = rows["amplitude_v"] == 0
        if phase_rad is not None:
            is_as_ordered = ~is_as_ordered & (rows["driven_phase_rad"] == phase_rad)
        since = rows[int(np.flatnonzero(~is_as_ordered).max(initial=-1)) + 1 :]
        settled_s = since["time_s"][0] + since["duration_s"][0] + self._settling_s if len(since) else math.inf
        good = rows[rows["usable"]]
        readings, is_settled = good["x_v"] + 1j * good["y_v"], good["sample_time_s"] >= settled_s
        # If the guard held the tone for a bad reading, that break is no fault of the generator's.
        passing = [] if (rows["amplitude_v"] == 0).any() else readings[~is_settled].tolist()
        return Dwell(passing, readings[is_settled].tolist(), good["sample_time_s"][is_settled].tolist())


def _why(rows: Structs) -> str:
    return complaint(rows) or "The instruments answered more slowly than before. Try again on a quiet PC."
