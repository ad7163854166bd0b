"""Going through a record in portions."""

from collections.abc import Iterator, Sequence

import numpy as np

from phasecool.analysis import Array
from phasecool.config import Mode
from phasecool.records import Record

Rows = dict[str, Array]

READING_COLUMNS = ("x_v", "y_v", "usable", "pickup_x_v", "pickup_y_v")
_VALUES_AT_ONCE = 1 << 18
_SAMPLED_ROWS = 1000


def portions(record: Record, columns: Sequence[str], start: int, stop: int) -> Iterator[tuple[int, Rows]]:
    """Each portion's first row, and its columns. One that the record lacks is NaN."""
    step, names = _VALUES_AT_ONCE // len(record.modes), stored(record, columns)
    for first in range(start, stop, step):
        missing = np.full((min(step, stop - first), len(record.modes)), np.nan, np.float32)
        yield first, dict.fromkeys(columns, missing) | record.read(names, start=first, stop=first + len(missing))


def stored(record: Record, columns: Sequence[str]) -> list[str]:
    """Those of the columns that the record has."""
    return [name for name in columns if name in record.units]


def ticks_a_row(record: Record) -> int:
    """How many ticks a board has merged into each row. In any other run it is 1, and a gap is a missed tick."""
    if record.dry_run or record.config.get("loop", {}).get("runs_on") != "board":
        return 1
    steps = np.diff(record.single_ticks.read("tick", stop=_SAMPLED_ROWS)["tick"])
    return max(1, round(float(np.median(steps)))) if len(steps) else 1


def one_mode(rows: Rows, index: int) -> Rows:
    return {name: values if values.ndim == 1 else values[:, index] for name, values in rows.items()}


def energy_columns(record: Record) -> tuple[str, ...]:
    """The columns that `read_energy` needs."""
    return READING_COLUMNS if record.block_s is None else ("reading_occupancy",)


def read_energy(rows: Rows, mode: Mode) -> Array:
    """The `reading_occupancy` of one mode's ticks, or of its blocks."""
    return rows["reading_occupancy"] if "reading_occupancy" in rows else reading_occupancy(reading_v(rows, mode), mode)


def reading_v(rows: Rows, mode: Mode) -> Array:
    """X + iY of one mode, less its pickup, with an inverted Y put right, and NaN where the reading is bad."""
    x_v, y_v = (rows[name] - np.nan_to_num(rows.get(f"pickup_{name}", 0.0)) for name in ("x_v", "y_v"))
    reading = x_v + (-1j if mode.demodulator.conjugate else 1j) * y_v
    return np.where(rows["usable"], reading, np.nan)


def reading_occupancy(reading_v: Array, mode: Mode) -> Array:
    """|a|²/2 with all its noise. Unlike a Kalman law's estimate, it owes nothing to the config's rates."""
    occupancy: Array = (reading_v.real**2 + reading_v.imag**2) * (mode.envelope_per_v**2 / 2)
    return occupancy
