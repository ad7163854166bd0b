"""The passes over a record, put together."""

import math
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from phasecool.analysis import Array, Timing
from phasecool.analysis.report.config_history import ConfigHistory
from phasecool.analysis.report.excerpts import opening_ticks
from phasecool.analysis.report.notes import Notes
from phasecool.analysis.report.overview import Course, Overview
from phasecool.analysis.report.periods import Period, find_periods
from phasecool.analysis.report.rates import Cooling, Reheating, fit_cooling, fit_reheating
from phasecool.analysis.report.steady import SteadyState, measure
from phasecool.analysis.report.streaming import READING_COLUMNS, reading_occupancy, reading_v, stored
from phasecool.records import Record, stream_events
from phasecool.runner import Event
from phasecool.showing import OnProgress

EVENTS_AT_EACH_END = 100
_EARLY_ROWS = 20_000
_DOMINANT_SHARE = 0.5


@dataclass(frozen=True)
class ModeAnalysis:
    course: Course
    periods: list[Period]
    steady: SteadyState
    """Of the longest period under feedback, which gives the headline figures."""
    cooling: Cooling | None
    reheating: Reheating | None
    early_v: Array
    """The good readings with which the cool-down began, or else the record."""
    first_occupancy: float

    @property
    def has_settled(self) -> bool:
        """Whether what is left of the first energy, as the last half begins, is under a tenth of the mean."""
        period = self.steady.period
        is_fitted = self.cooling and self.cooling.period is period
        rate_per_s = self.cooling.rate_per_s if self.cooling and is_fitted else period.cooling_rate_per_s
        left = math.exp(-max(0.0, rate_per_s + period.mode.damping_per_s) * (period.middle_s - period.start_s))
        return not left * (self.first_occupancy if period.is_switch else period.occupancy) > period.occupancy / 10

    @property
    def noise_floor_share(self) -> float:
        """Of the energy in the raw readings. NaN where the config gives no floor."""
        period = self.steady.period
        if not period.prediction or not period.mode.noise_density_s or not period.reading_occupancy > 0:
            return math.nan
        return period.prediction.noise_floor / period.reading_occupancy

    @property
    def has_followed_heating(self) -> bool:
        """Whether the loop ever worked with another heating rate than the config's."""
        factors = self.course.means["heating_factor"]
        return bool((abs(factors[factors > 0] - 1) > 0.01).any())

    @property
    def is_noise_dominated(self) -> bool:
        return self.noise_floor_share >= _DOMINANT_SHARE


@dataclass(frozen=True)
class Analysis:
    record: Record
    overview: Overview
    timing: Timing
    modes: list[ModeAnalysis]
    """Empty if the record has no ticks."""
    events: list[Event]
    """The first and the last of them."""
    event_count: int
    notes: Notes


def analyse(record: Record, on_progress: OnProgress = lambda *_: None) -> Analysis:
    first_events: list[Event] = []
    last_events: deque[Event] = deque(maxlen=EVENTS_AT_EACH_END)
    changes, event_count = [], 0
    for event_count, event in enumerate(filter(_is_told, stream_events(record)), 1):
        (first_events if event_count <= EVENTS_AT_EACH_END else last_events).append(event)
        if event.kind == "setting":
            changes.append(event)
    history = ConfigHistory(record, changes)
    with np.errstate(all="ignore"):  # a record may hold any number, and what is not finite is left out
        overview = Overview(record, history.times_s, on_progress)
        modes = _analyse_modes(record, overview, history, on_progress) if record.ticks else []
    timing = overview.timing(history.initial.loop.interval_s)
    return Analysis(record, overview, timing, modes, [*first_events, *last_events], event_count, Notes(record))


def _is_told(event: Event) -> bool:
    """Whether the page lists the event. The others are data, which `Notes` reads."""
    return bool(event.message) or event.kind not in ("value", "sequence")


def _analyse_modes(
    record: Record, overview: Overview, history: ConfigHistory, on_progress: OnProgress
) -> list[ModeAnalysis]:
    periods = [find_periods(record, index, overview, history) for index in range(len(record.modes))]
    modes = []
    for index, steady in enumerate(measure(record, periods, on_progress)):
        on_progress("fitting", index / len(periods))
        switches = [period for period in periods[index] if period.is_switch]
        coolings = [fit_cooling(record, index, period) for period in switches if period.is_engaged]
        cooling = min(filter(None, coolings), key=lambda fit: abs(fit.error_per_s / fit.rate_per_s), default=None)
        stops = [period for period in switches if period.start and not period.is_engaged]
        longest_stop = max(stops, key=lambda period: period.length_s, default=None)
        reheating = fit_reheating(record, index, longest_stop) if longest_stop else None
        early_v = _early_readings_v(record, index, cooling.period if cooling else periods[index][0])
        first = reading_occupancy(_early_readings_v(record, index, periods[index][0])[:1], steady.period.mode)
        first_occupancy = float(first[0]) if len(first) else steady.period.mode.bath_occupancy
        course = overview.courses[index]
        modes.append(ModeAnalysis(course, periods[index], steady, cooling, reheating, early_v, first_occupancy))
    return modes


def _early_readings_v(record: Record, index: int, period: Period) -> Array:
    if not (opening := opening_ticks(record, period)):
        return np.zeros(0, complex)
    stop = min(max(opening.middle, opening.start + 1), opening.start + _EARLY_ROWS)
    rows = record.single_ticks.read(
        stored(record.single_ticks, READING_COLUMNS), mode=index, start=opening.start, stop=stop
    )
    readings_v = reading_v(rows, period.mode)
    good_v: Array = readings_v[np.isfinite(readings_v)]
    return good_v


def to_dict(analysis: Analysis) -> dict[str, Any]:
    """What `--json` prints, apart from the files. A figure that does not exist is NaN."""
    record = analysis.record
    found: list[ModeAnalysis | None] = [*analysis.modes] or [None] * len(record.modes)
    return {
        "status": record.status,
        "message": record.message,
        "start_time": record.start_time.isoformat(),
        "ticks": analysis.overview.ticks,
        "block_s": record.block_s,
        "dropped_rows": record.dropped_rows,
        "timing": asdict(analysis.timing),
        "modes": [{"name": name, **_mode_figures(mode)} for name, mode in zip(record.modes, found, strict=True)],
    }


def _mode_figures(found: ModeAnalysis | None) -> dict[str, Any]:
    cooling, reheating = (found.cooling, found.reheating) if found else (None, None)
    return {
        **_period_figures(found.steady.period if found else None),
        "in_loop": bool(found and found.steady.period.is_engaged),
        "noise_floor_share": found.noise_floor_share if found else math.nan,
        "noise_dominated": bool(found and found.is_noise_dominated),
        "fitted_cooling_rate_per_s": cooling.rate_per_s if cooling else math.nan,
        "fitted_cooling_rate_per_s_error": cooling.error_per_s if cooling else math.nan,
        "fitted_period_start_s": cooling.period.start_s if cooling else math.nan,
        "reheating_quanta_per_s": reheating.rate_per_s if reheating else math.nan,
        "reheating_quanta_per_s_error": reheating.error_per_s if reheating else math.nan,
        "periods": [_period_figures(period) for period in found.periods] if found else [],
    }


def _period_figures(period: Period | None) -> dict[str, float]:
    occupancy, kelvin = (period.occupancy, period.mode.kelvin_per_quantum) if period else (math.nan, math.nan)
    predicted = period.predicted_occupancy if period else math.nan
    return {
        "start_s": period.start_s if period else math.nan,
        "end_s": period.end_s if period else math.nan,
        "cooling_rate_per_s": period.cooling_rate_per_s if period else math.nan,
        "occupancy": occupancy,
        "temperature_k": occupancy * kelvin,
        "out_of_loop_temperature_k": period.out_of_loop_occupancy * kelvin if period else math.nan,
        "predicted_occupancy": predicted,
        "predicted_temperature_k": predicted * kelvin,
        "true_occupancy": period.true_occupancy if period else math.nan,
    }
