"""A run divides into periods wherever the drive is started or stopped, or one of the mode's settings changes."""

import bisect
import itertools
import math
from dataclasses import dataclass

from phasecool.analysis.report.config_history import ConfigHistory
from phasecool.analysis.report.overview import Overview
from phasecool.config import Config, Mode
from phasecool.design import Prediction, predict
from phasecool.records import Record

MOST_PERIODS = 40
"""For each mode. Of more, the first and the longest are kept."""


@dataclass
class Period:
    """The rows `start:stop` of one mode. The means, in quanta, cover those from `middle`."""

    start: int
    middle: int
    stop: int
    start_s: float
    middle_s: float
    end_s: float
    is_engaged: bool
    """Whether feedback was on, apart from the guard's holds."""
    is_switch: bool
    """Whether it begins with the run or with the drive's start or stop, and not just with another setting."""
    config: Config
    mode: Mode
    prediction: Prediction | None
    """None where the drive was stopped, or the settings are not known."""
    occupancy: float = math.nan
    true_occupancy: float = math.nan
    reading_occupancy: float = math.nan
    innovation: float = math.nan
    heating_k_per_s: float = math.nan
    heating_factor: float = math.nan
    out_of_loop_occupancy: float = math.nan

    @property
    def length_s(self) -> float:
        """Rounded, so that equal periods compare as equal."""
        return round(self.end_s - self.start_s, 9)

    @property
    def row_step_s(self) -> float:
        """The mean time from one row to the next."""
        return (self.end_s - self.start_s) / max(1, self.stop - self.start - 1) or self.config.loop.nominal_interval_s

    @property
    def lag_s(self) -> float:
        """The lag of the demodulator's filter."""
        low_pass = self.mode.demodulator.low_pass
        return low_pass.lag_s if low_pass else 0.0

    @property
    def predicted_occupancy(self) -> float:
        return self.prediction.occupancy if self.prediction else math.nan

    @property
    def cooling_rate_per_s(self) -> float:
        """Γ as set."""
        if not self.is_engaged:
            return 0.0
        return self.mode.cooling_rate_per_s if self.prediction else math.nan


def find_periods(record: Record, index: int, overview: Overview, history: ConfigHistory) -> list[Period]:
    """In order of time, with their means still to be filled in."""
    switches = overview.courses[index].switches
    changes = itertools.compress(overview.change_rows.tolist(), history.concern(index))
    spans: list[tuple[int, int, bool]] = []
    is_engaged = False
    for start, stop in itertools.pairwise(sorted({*switches, *changes, record.ticks})):
        is_engaged = switches.get(start, is_engaged)
        if spans and not is_engaged and start not in switches:  # settings mean nothing to a stopped drive
            start = spans.pop()[0]
        spans.append((start, stop, is_engaged))
    spans = [span for span in spans if record.block_s or span[1] > span[0] + 1] or spans
    periods = []
    for start, stop, is_engaged in sorted(
        sorted(spans, key=lambda span: (span[0] > 0, span[0] - span[1]))[:MOST_PERIODS]
    ):
        start_s = value_at(record, "time_s", start)
        end_s = value_at(record, "last_time_s" if record.block_s else "time_s", stop - 1)
        middle = _middle_block(record, start, stop, (start_s + end_s) / 2) if record.block_s else (start + stop) // 2
        middle_s = value_at(record, "time_s", middle)
        known = history.at(middle_s)
        config = known or history.initial
        mode = config.modes[index]
        is_as_set = is_engaged or mode.is_open_loop or not mode.cooling_rate_per_s
        prediction = predict(config, mode) if known and is_as_set else None
        periods.append(
            Period(
                start, middle, stop, start_s, middle_s, end_s, is_engaged, start in switches, config, mode, prediction
            )
        )
    return [each for each in periods if each.end_s > each.start_s] or periods  # the tick of a trip is no period


def value_at(record: Record, column: str, row: int) -> float:
    return float(record.read(column, start=row, stop=row + 1)[column][0])


def _middle_block(record: Record, start: int, stop: int, time_s: float) -> int:
    """The block that starts nearest to a time. Blocks differ in length, so it need not be halfway in rows."""
    assert record.block_s
    return bisect.bisect(
        range(stop - 1), time_s - record.block_s / 2, lo=start, key=lambda row: value_at(record, "time_s", row)
    )
