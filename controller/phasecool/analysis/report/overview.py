"""The first pass over a record: its course in time, the guard's states and the loop's timing."""

from collections.abc import Iterator

import numpy as np

from phasecool.analysis import Array, Means, TimeHistogram, Timing
from phasecool.analysis.report.streaming import Rows, one_mode, portions, ticks_a_row
from phasecool.kernels import State
from phasecool.records import Record
from phasecool.showing import OnProgress

_BINS = 500
_OCCUPANCIES = ("occupancy", "true_occupancy", "out_of_loop_occupancy")
_LEARNED = ("heating_k_per_s", "heating_factor", "pickup_x_v", "pickup_y_v")
_TRACED = ("time_s", *_OCCUPANCIES, *_LEARNED, "estimated_frequency_hz", "reference_frequency_hz")
_TIMING_COLUMNS = ("time_s", "lateness_s", "duration_s", "state", "cause")
_COLUMNS = (*_TRACED, *_TIMING_COLUMNS[1:])
_TIMES = ("lateness_s", "duration_s", "gap_s")
_CODES = 256


class Durations:
    """A histogram of times, and the longest in each part of the run."""

    def __init__(self, bin_count: int) -> None:
        self.histogram = TimeHistogram()
        """Of the single ticks, of which a compact record has only some."""
        self.worst_s = np.zeros(bin_count)

    def figures(self) -> tuple[float, float, float]:
        """The median, the 99th percentile and the longest."""
        return *self.histogram.figures()[:2], float(self.worst_s.max(initial=0))


class Course:
    """One mode through the run."""

    def __init__(self, bin_count: int) -> None:
        self.means = Means(bin_count)
        """Of the traced columns, and of being in each state, under the state's name."""
        self.switches: dict[int, bool] = {}
        """The rows at which feedback was engaged (cooling or holding), or ceased to be."""
        self._ticks_in = np.zeros(_CODES * _CODES, int)
        self._was_engaged: bool | None = None

    def add(self, first: int, bins: Array, rows: Rows) -> None:
        """Take in rows that have the columns of blocks."""
        ticks, held = rows["ticks"], rows["holding_ticks"]
        is_holding = rows["state"] == State.HOLDING
        # Of the ticks that were not held.
        states, causes = np.where(is_holding, State.COOLING, rows["state"]), np.where(is_holding, 0, rows["cause"])
        shares = {state.name: (states == state) * (1 - held / ticks) for state in State}
        self.means.add(bins, {name: rows[name] for name in _TRACED} | shares | {"HOLDING": held / ticks}, ticks)
        for state, cause, count in (
            (states.astype(int), causes, ticks - held),
            (State.HOLDING, rows["hold_cause"], held),
        ):
            self._ticks_in += np.bincount(state * _CODES + cause.astype(int), count, _CODES * _CODES).astype(int)
        is_engaged = states == State.COOLING
        before = not is_engaged[0] if self._was_engaged is None else self._was_engaged
        for row in np.flatnonzero(np.diff(is_engaged, prepend=before)):
            self.switches[first + int(row)] = bool(is_engaged[row])
        self._was_engaged = bool(is_engaged[-1])

    def ticks_by_state(self) -> dict[tuple[int, int], int]:
        """By the codes of the state and its cause."""
        return {divmod(int(code), _CODES): int(self._ticks_in[code]) for code in np.flatnonzero(self._ticks_in)}


class Overview:
    def __init__(self, record: Record, change_times_s: list[float], on_progress: OnProgress) -> None:
        last_columns = ["last_time_s", "last_tick"] if record.block_s else ["time_s", "tick"]
        self.elapsed_s, self._last_tick = (float(each.sum()) for each in record.read(last_columns, start=-1).values())
        self._dropped_rows = record.dropped_rows
        self.ticks = 0
        """How many ticks the rows stand for. Those that a board has merged count as one."""
        self.ticks_a_row = ticks_a_row(record)
        bin_count = min(_BINS, record.ticks)
        self.courses = [Course(bin_count) for _ in record.modes]
        self.lateness, self.duration, self.gap = (Durations(bin_count) for _ in range(3))
        self.durations = {
            "lateness of a tick's start": self.lateness,
            "length of a tick": self.duration,
            "from one tick to the next": self.gap,
        }
        self.change_rows = np.zeros(len(change_times_s), int)
        """The first row under each change of a setting."""
        for first, rows in _as_blocks(record, _COLUMNS):
            on_progress("reading", first / record.ticks)
            if record.ticks > 2 * _BINS and self.elapsed_s > 0:  # by time, so that a gap shows
                bins = np.clip((rows["time_s"] * (bin_count / self.elapsed_s)).astype(int), 0, bin_count - 1)
            else:
                bins = (first + np.arange(len(rows["time_s"]))) * bin_count // record.ticks
            for index, course in enumerate(self.courses):
                course.add(first, bins, one_mode(rows, index))
            for name, durations in zip(_TIMES, self.durations.values(), strict=True):
                np.maximum.at(durations.worst_s, bins, rows[name].astype(float))
            if not record.block_s:
                self._count_times(rows)
            self.change_rows += np.searchsorted(rows["time_s"], change_times_s, side="left")
            self.ticks += int(rows["ticks"].sum())
        for _, rows in _as_blocks(record.single_ticks, _TIMING_COLUMNS) if record.block_s else ():
            # A longer gap than any in the run lies between two stretches of ticks.
            self._count_times(
                rows | {"gap_s": rows["gap_s"][rows["gap_s"].astype("f4") <= self.gap.worst_s.max(initial=0)]}
            )

    def timing(self, interval_s: float) -> Timing:
        accounted = self.ticks_a_row * (self.ticks + self._dropped_rows)
        missed = max(0, int(self._last_tick) + 1 - accounted) if self.ticks else 0
        return Timing(interval_s, self.elapsed_s, missed, *self.lateness.figures(), *self.duration.figures())

    def _count_times(self, ticks: Rows) -> None:
        for name, durations in zip(_TIMES, self.durations.values(), strict=True):
            if len(ticks[name]):
                durations.histogram.add(ticks[name])


def _as_blocks(record: Record, columns: tuple[str, ...]) -> Iterator[tuple[int, Rows]]:
    """Portions of a record's blocks, or of its ticks as blocks of one."""
    if record.block_s:
        yield from portions(record, (*columns, "ticks", "gap_s", "holding_ticks", "hold_cause"), 0, record.ticks)
        return
    previous_s = None
    for first, rows in portions(record, columns, 0, record.ticks):
        times_s = rows["time_s"]
        rows["gap_s"] = np.diff(times_s, prepend=times_s[0] if previous_s is None else previous_s)
        rows["ticks"], previous_s = np.ones(len(times_s), int), times_s[-1]
        yield first, rows | {"holding_ticks": rows["state"] == State.HOLDING, "hold_cause": rows["cause"]}
