"""The rates of cooling and of reheating, each from the one trajectory that a record has.

Both use the raw readings, and both look at steps from one time to the next: along a trajectory the errors add up,
so a curve fitted through it would claim far too much precision.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exprel

from phasecool.analysis import Array, Means, heating_rate
from phasecool.analysis.report.excerpts import opening_ticks
from phasecool.analysis.report.periods import Period
from phasecool.analysis.report.streaming import READING_COLUMNS, energy_columns, one_mode, portions, read_energy, stored
from phasecool.kernels import State
from phasecool.records import Record

_PLOTTED_POINTS = 300
_FITTED_POINTS, _FEWEST_POINTS = 12, 6
_SIGNIFICANCE = 2
_HOT = 10  # times the final level
_SETTLING_LAGS = 5
_MOST_REHEATING_ROWS = 1 << 20
_MOST_DECAY_IN_A_BLOCK = 0.3


@dataclass(frozen=True)
class Cooling:
    """dn/dt = source − rate·n, from the start of a period. The rate is negative if the drive heated."""

    period: Period
    rate_per_s: float
    error_per_s: float
    source_per_s: float
    fitted: Means
    shown: Means

    def curve(self, times_s: Array) -> Array:
        start_s, occupancy = (
            self.fitted[name][np.isfinite(self.fitted["reading"])][0] for name in ("time_s", "reading")
        )
        return relaxed(occupancy, self.rate_per_s, self.source_per_s, times_s - start_s)


@dataclass(frozen=True)
class Reheating:
    """In quanta per second, with the drive stopped."""

    period: Period
    rate_per_s: float
    error_per_s: float
    shown: Means


def fit_cooling(record: Record, index: int, period: Period) -> Cooling | None:
    """The energy's decay at a period's start, or None unless it clearly falls or rises."""
    if record.block_s and period.mode.cooling_rate_per_s * record.block_s > _MOST_DECAY_IN_A_BLOCK:
        opening = opening_ticks(record, period)
        fit = fit_cooling(record.single_ticks, index, opening) if opening else None
        return fit and replace(fit, period=period)
    mode, length = period.mode, period.stop - period.start
    # The window runs somewhat past the time at which the energy has come down to its final level.
    span = min(length, math.ceil(30 / max(mode.cooling_rate_per_s * period.row_step_s, 1e-9)))
    is_short = span == length
    while True:
        coarse = _course(record, index, period, 0, span, _PLOTTED_POINTS)["reading"]
        peak = int(np.nan_to_num(coarse[: max(1, len(coarse) // 10)]).argmax())  # the first readings may be bad
        arrived = np.flatnonzero(coarse[peak:] < 2 * period.reading_occupancy)
        if len(arrived) or span == length:
            break
        span = min(length, 8 * span)
    is_hot = coarse[peak] > _HOT * period.reading_occupancy and len(arrived) > 0
    if is_hot:
        span = min(length, _FEWEST_POINTS + math.ceil(1.5 * (peak + arrived[0]) * span / len(coarse)))
    elif not is_short and span < length:
        return None

    settling_s = _SETTLING_LAGS * period.lag_s + period.config.delay_s(mode)
    fitted = _course(
        record, index, period, min(math.ceil(settling_s / period.row_step_s), span // 3), span, _FITTED_POINTS
    )
    exists = np.isfinite(fitted["reading"]) & (fitted["reading"] > 0)
    times_s, occupancy, cooling = (fitted[name][exists] for name in ("time_s", "reading", "cooling"))
    # A cold mode's own fluctuations relax too, but detection noise would spoil that rate.
    is_one_way = abs(np.diff(occupancy).sum()) > 0.8 * np.abs(np.diff(occupancy)).sum()
    if len(occupancy) < _FEWEST_POINTS or not (is_hot or is_one_way) or not cooling.any():
        return None
    steps_s = np.diff(times_s) * (cooling[1:] + cooling[:-1]) / 2
    level = period.reading_occupancy if is_hot and span < length // 2 else None
    rate_per_s, source_per_s, error_per_s = _fit_steps(occupancy, steps_s, level)
    if not abs(rate_per_s) > _SIGNIFICANCE * error_per_s:
        return None
    shown = _course(record, index, period, 0, min(length, math.ceil(1.3 * span)), _PLOTTED_POINTS)
    return Cooling(period, rate_per_s, error_per_s, source_per_s, fitted, shown)


def fit_reheating(record: Record, index: int, period: Period) -> Reheating | None:
    """The heating in a period with no drive, or None if that is too short."""
    if not (opening := opening_ticks(record, period)):
        return None
    mode, stop = period.mode, min(opening.stop, opening.start + _MOST_REHEATING_ROWS)
    columns = stored(record.single_ticks, [*READING_COLUMNS, "time_s"])
    rows = record.single_ticks.read(columns, mode=index, start=opening.start, stop=stop)
    occupancy = read_energy(rows, mode)
    if not (found := heating_rate([(rows["time_s"], occupancy)], period.lag_s, mode.damping_per_s)):
        return None
    return Reheating(period, *found, _course(record, index, period, 0, period.stop - period.start, _PLOTTED_POINTS))


def relaxed(occupancy: Array | float, rate_per_s: float, source_per_s: float, after_s: Array) -> Array:
    """The solution of dn/dt = source − rate·n."""
    later: Array = occupancy * np.exp(-rate_per_s * after_s) + source_per_s * after_s * exprel(-rate_per_s * after_s)
    return later


def _fit_steps(occupancy: Array, steps_s: Array, level: float | None) -> tuple[float, float, float]:
    """The rate, the source, and the rate's standard error. `level` is the final one, if that is known."""
    scale, unit_s = float(occupancy.max()), float(steps_s.mean())
    before, after = occupancy[:-1] / scale, occupancy[1:] / scale

    def source(guess: Array) -> float:
        return float(guess[1] if level is None else guess[0] * level / scale)

    def misses(guess: Array) -> Array:
        # Noise moves the energy in proportion to its root.
        weighted: Array = (after - relaxed(before, guess[0], source(guess), steps_s / unit_s)) / np.sqrt(before)
        return weighted

    count = 2 if level is None else 1
    first_guess = [np.clip(math.log(before.sum() / after.sum()), -1, 5), before.min() / 10]
    bounds = ([-5, 0][:count], [20, np.inf][:count])
    fit = least_squares(misses, first_guess[:count], bounds=bounds, x_scale="jac", gtol=None)
    # Steps between means overlap, which hides a third of their variance.
    variance = 1.5 * 2 * fit.cost / (len(before) - count) * np.linalg.pinv(fit.jac.T @ fit.jac, rcond=0)[0, 0]
    return float(fit.x[0]) / unit_s, source(fit.x) * scale / unit_s, math.sqrt(abs(variance)) / unit_s


def _course(record: Record, index: int, period: Period, start: int, stop: int, points: int) -> Means:
    """Means over equal numbers of rows, at most about `points` of them. Rows count from the period's start."""
    width = max(1, round((stop - start) / points))
    means = Means((stop - start) // width)
    columns = (*energy_columns(record), "time_s", "state")
    for first, portion in portions(record, columns, period.start + start, period.start + stop):
        rows = one_mode(portion, index)
        bins = (first - period.start - start + np.arange(len(rows["time_s"]))) // width
        occupancy = read_energy(rows, period.mode)
        is_cooling = rows["state"] == State.COOLING
        means.add(bins, {"time_s": rows["time_s"], "reading": occupancy, "cooling": is_cooling})
    return means
