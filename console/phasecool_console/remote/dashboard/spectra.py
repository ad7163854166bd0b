"""A mode's live spectra: of the loop's readings, of its monitor's, and of the mode before it was cooled."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from phasecool.analysis import Array, Spectrum, uncooled_density_v2_per_hz
from phasecool.config import Mode
from phasecool.kernels import Structs

_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 32, 4096
_POINTS_PER_LINEWIDTH = 4
_MOST_SEGMENTS, _FEWEST_SEGMENTS = 31, 3  # which overlap by half
_LONGEST_AVERAGE_S = 10.0  # unless the fewest segments take longer
_MOST_READINGS = (_MOST_SEGMENTS + 1) * _LONGEST_SEGMENT // 2
_LINEWIDTHS_SHOWN = 20  # to each side
# Readings from before a change in energy by this factor are left out, or a cool-down would linger for seconds.
_OTHER_LEVEL = 30.0
_CLEAR_BEAT = 30.0  # times the median density


class Curve(NamedTuple):
    frequencies_hz: Array
    """Less the mode's `frequency_hz`."""
    density_v2_per_hz: Array


class Shown(NamedTuple):
    measured: Curve
    monitor: Curve | None
    uncooled: Curve
    is_uncooled_measured: bool


class _Columns(NamedTuple):
    ticks: Array
    times_s: Array
    reference_offsets_hz: Array
    readings_v: Array
    """X + iY."""

    def last(self, count: int) -> "_Columns":
        return _Columns(*(column[-count:] for column in self))


class _Readings:
    """The latest of one detector."""

    def __init__(self) -> None:
        self._batches: deque[tuple[Array, ...]] = deque()
        self._count = 0

    def add(self, rows: Structs, readings_v: Array, is_good: Array) -> None:
        if is_good.any():
            columns = rows["tick"], rows["time_s"], rows["reference_offset_hz"], readings_v
            self._batches.append(tuple(column[is_good] for column in columns))
            self._count += int(is_good.sum())
            if len(self._batches) > 2 * _SHORTEST_SEGMENT:  # a slow loop brings one reading to a batch
                self._batches = deque([self.columns()])
                self._count = len(self._batches[0][0])

    def columns(self) -> _Columns:
        return _Columns(*map(np.concatenate, zip(*self._batches, strict=True))).last(_MOST_READINGS)

    def __len__(self) -> int:
        return self._count


class Spectra:
    """It keeps readings as they come, and transforms them only when asked."""

    def __init__(self) -> None:
        self._loop, self._monitor = _Readings(), _Readings()
        self._has_driven = False
        self._uncooled: Curve | None = None

    def add(self, mode: Mode, rows: Structs) -> None:
        """Take in one mode's ticks."""
        if not self._has_driven and (is_driven := rows["amplitude_v"] > 0).any():
            first = int(is_driven.argmax())
            self._keep(mode, rows[:first])
            self._has_driven, self._uncooled, rows = True, self._before_the_drive(mode), rows[first:]
        self._keep(mode, rows)

    def shown(self, mode: Mode) -> Shown | None:
        """None until there are enough readings. The mode has the filter that its instrument really has."""
        if len(self._loop) < _SHORTEST_SEGMENT:
            return None
        own = _steady(mode, self._loop.columns())
        if not (spectrum := _average(mode, own)):
            return None
        reference_hz, monitor = float(own.reference_offsets_hz[-1]), None
        if len(self._monitor) >= _SHORTEST_SEGMENT:
            others = _steady(mode, self._monitor.columns())
            if others.ticks[-1] >= own.ticks[0] and (other := _average(mode, others)):  # unless it has fallen silent
                monitor = _curve(mode, other, reference_hz - _apart_hz(own, others))
        measured = _curve(mode, spectrum, reference_hz)
        if self._uncooled:
            return Shown(measured, monitor, self._uncooled, True)
        # The reference has followed the mode's drift, but also the Duffing shift of its present energy.
        share = np.mean(np.abs(own.readings_v * mode.envelope_per_v) ** 2) / (2 * mode.bath_occupancy)
        stated = uncooled_density_v2_per_hz(mode, spectrum, -mode.duffing_hz * share * bool(reference_hz))
        return Shown(measured, monitor, _curve(mode, spectrum, reference_hz, stated), False)

    def _keep(self, mode: Mode, rows: Structs) -> None:
        self._loop.add(rows, rows["envelope"] / mode.envelope_per_v, rows["usable"])
        if mode.monitor:  # in the volts of the loop's detector, so that the two compare
            scale = (mode.demodulator.thermal_rms_v or 1.0) / (mode.monitor.thermal_rms_v or 1.0)
            readings_v = rows["monitor_x_v"] + (-1j if mode.monitor.conjugate else 1j) * rows["monitor_y_v"]
            self._monitor.add(rows, scale * readings_v, np.isfinite(rows["out_of_loop_occupancy"]))

    def _before_the_drive(self, mode: Mode) -> Curve | None:
        """The spectrum so far, if it resolves the cooled line, which a moment's wait at the start does not."""
        if len(self._loop) < _SHORTEST_SEGMENT:
            return None
        columns = _steady(mode, self._loop.columns())
        spectrum = _average(mode, columns)
        is_resolved = spectrum and spectrum.length * spectrum.step_s * _width_hz(mode) >= 1
        return _curve(mode, spectrum, float(columns.reference_offsets_hz[-1])) if spectrum and is_resolved else None


def _width_hz(mode: Mode) -> float:
    return (mode.cooling_rate_per_s + mode.damping_per_s) / (2 * math.pi)


def _segment_length(mode: Mode, step_s: float) -> int:
    resolving = _POINTS_PER_LINEWIDTH / max(_width_hz(mode) * step_s, 1e-9)
    return 1 << math.ceil(math.log2(np.clip(resolving, 8 * _SHORTEST_SEGMENT, _LONGEST_SEGMENT)))


def _steady(mode: Mode, columns: _Columns) -> _Columns:
    """The readings to average: the latest, back to the last great change in energy."""
    step_s = float(np.median(np.diff(columns.times_s[-256:]))) or 1.0
    half = _segment_length(mode, step_s) // 2
    blocks = int(np.clip(_LONGEST_AVERAGE_S / (half * step_s), _FEWEST_SEGMENTS + 1, _MOST_SEGMENTS + 1))
    count = min(blocks * half, len(columns.ticks))
    if count >= half:
        powers = (np.abs(columns.readings_v[::-1][: count // half * half]) ** 2).reshape(-1, half).mean(axis=1)
        is_other = (powers > _OTHER_LEVEL * powers[0]) | (_OTHER_LEVEL * powers < powers[0])
        count = int(is_other.argmax()) * half or count
    return columns.last(count)


def _average(mode: Mode, columns: _Columns) -> Spectrum | None:
    """The spectrum around the last reading's reference. Its segments are shorter while the readings are few."""
    ticks, times_s, references_hz, readings_v = columns
    if ticks[-1] <= ticks[0]:
        return None
    stride = max(1.0, float(np.median(np.diff(ticks))))  # of a slow monitor, or of rows that a board has thinned
    step_s = stride * float(times_s[-1] - times_s[0]) / float(ticks[-1] - ticks[0])
    fitting = 1 << int(math.log2(max(2 * len(ticks) / (_FEWEST_SEGMENTS + 1), _SHORTEST_SEGMENT)))
    spectrum = Spectrum(min(_segment_length(mode, step_s), fitting), step_s)
    turns = np.cumsum((references_hz - references_hz[-1]) * np.diff(times_s, prepend=times_s[0]))
    spectrum.add(ticks / stride, readings_v * np.exp(2j * math.pi * turns))
    return spectrum if spectrum.segments else None


def _apart_hz(own: _Columns, others: _Columns) -> float:
    """The loop's reference less the monitor's, which follows it only in steps. The two readings beat at that."""
    ticks, mine, theirs = np.intersect1d(own.ticks, others.ticks, assume_unique=True, return_indices=True)
    if len(ticks) < _SHORTEST_SEGMENT or not (stride := np.median(np.diff(ticks))):
        return 0.0
    step_s = stride * (own.times_s[-1] - own.times_s[0]) / (own.ticks[-1] - own.ticks[0])
    beat = Spectrum(1 << int(math.log2(min(len(ticks), _LONGEST_SEGMENT))), step_s)
    beat.add(ticks / stride, others.readings_v[theirs] * own.readings_v[mine].conj())
    if not beat.segments or (density := beat.density_v2_per_hz).max() < _CLEAR_BEAT * np.median(density):
        return 0.0
    return float(beat.offsets_hz[density.argmax()])


def _curve(mode: Mode, spectrum: Spectrum, reference_hz: float, density: Array | None = None) -> Curve:
    """The part around the line, which need not be at the reference."""
    offsets_hz, measured = spectrum.offsets_hz, spectrum.density_v2_per_hz
    reach_hz = max(_LINEWIDTHS_SHOWN * _width_hz(mode), 64 / (spectrum.length * spectrum.step_s))
    is_shown = np.abs(offsets_hz) <= reach_hz + abs(offsets_hz[measured.argmax()])
    return Curve(offsets_hz[is_shown] + reference_hz, (measured if density is None else density)[is_shown])
