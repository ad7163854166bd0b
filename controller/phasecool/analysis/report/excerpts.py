"""Finding a period's single ticks. A compact record has only some stretches of them."""

import bisect
from dataclasses import replace

import numpy as np

from phasecool.analysis.report.periods import Period, value_at
from phasecool.records import Record

_MOST_ROWS = 1 << 17
# Ticks that were missed leave shorter gaps than this share of a block.
_GAP_IN_BLOCKS = 0.5


def opening_ticks(record: Record, period: Period) -> Period | None:
    """The period, cut down to the ticks with which it began, as rows of `record.single_ticks`."""
    if record.block_s is None:
        return period
    start, stop = _rows_between(record, period.start_s, period.end_s)
    if start == stop or value_at(record.single_ticks, "time_s", start) != period.start_s:
        return None
    stop = min(stop, start + _MOST_ROWS)
    stop = min([*_breaks(record, start, stop), stop])
    return _cut_down(
        record, period, start, min(_rows_between(record, period.middle_s, period.end_s)[0], stop - 1), stop
    )


def closing_ticks(record: Record, period: Period) -> Period:
    """The period, cut down to the last stretch of ticks in its last half. That is `middle:stop`, and may be empty."""
    if record.block_s is None:
        return period
    middle, stop = _rows_between(record, period.middle_s, period.end_s)
    if middle == stop:
        return replace(period, start=0, middle=0, stop=0)
    middle = max(middle, stop - _MOST_ROWS)
    middle = max([middle, *_breaks(record, middle, stop)])
    return _cut_down(record, period, middle, middle, stop)


def _rows_between(record: Record, start_s: float, end_s: float) -> tuple[int, int]:
    ticks = record.single_ticks
    rows = range(ticks.ticks)

    def time_s(row: int) -> float:
        return value_at(ticks, "time_s", row)

    return bisect.bisect_left(rows, start_s, key=time_s), bisect.bisect_right(rows, end_s, key=time_s)


def _breaks(record: Record, start: int, stop: int) -> list[int]:
    """The rows at which a new stretch begins."""
    assert record.block_s
    steps_s = np.diff(record.single_ticks.read("time_s", start=start, stop=stop)["time_s"])
    longest_s = max(_GAP_IN_BLOCKS * record.block_s, 10 * float(np.median(steps_s))) if len(steps_s) else 0.0
    return [start + 1 + int(row) for row in np.flatnonzero(steps_s > longest_s)]


def _cut_down(record: Record, period: Period, start: int, middle: int, stop: int) -> Period:
    start_s, middle_s, end_s = (value_at(record.single_ticks, "time_s", row) for row in (start, middle, stop - 1))
    return replace(period, start=start, middle=middle, stop=stop, start_s=start_s, middle_s=middle_s, end_s=end_s)
