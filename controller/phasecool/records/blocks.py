"""Summing up consecutive ticks as one row: a block."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasecool.config import Config
from phasecool.kernels import Cause, State, Structs
from phasecool.records import layout
from phasecool.records.columns import columns_of


def block_type(config: Config) -> np.dtype[Any]:
    """A block's columns, as the fields of one struct."""
    per_mode = layout.averaged(layout.mode_columns(config))
    shared = [(name, column.dtype) for name, column in layout.BLOCK_COLUMNS.items()]
    own = [(name, column.dtype, (len(config.modes),)) for name, column in per_mode.items()]
    return np.dtype(shared + own)


def blocks_of(rows: Structs, starts: NDArray[np.intp], previous_s: float, config: Config) -> Structs:
    """A block from each of `starts` to the next. `previous_s` is the time of the tick before the rows."""
    columns, blocks = columns_of(rows, config), np.zeros(len(starts), block_type(config))
    lasts, gaps_s = np.append(starts[1:], len(rows)) - 1, np.diff(columns["time_s"], prepend=previous_s)
    is_holding = columns["state"] == State.HOLDING
    last_holds = np.maximum.reduceat(np.where(is_holding, np.arange(len(rows))[:, None], -1), starts)
    hold_causes = np.take_along_axis(columns["cause"], last_holds, axis=0)
    with np.errstate(all="ignore"):  # a wild reading may overflow, and a block may have no good one
        readings = np.where(columns["usable"], (rows["envelope"].real ** 2 + rows["envelope"].imag ** 2) / 2, np.nan)
        found = {
            "time_s": columns["time_s"][starts],
            "tick": columns["tick"][starts],
            "last_time_s": columns["time_s"][lasts],
            "last_tick": columns["tick"][lasts],
            "ticks": lasts + 1 - starts,
            "gap_s": np.maximum.reduceat(gaps_s, starts),
            "state": columns["state"][lasts],
            "cause": columns["cause"][lasts],
            "flags": np.bitwise_or.reduceat(columns["flags"], starts),
            "holding_ticks": np.add.reduceat(is_holding, starts, dtype=int),
            "hold_cause": np.where(last_holds < 0, Cause.NONE, hold_causes),
            "reading_occupancy": _mean(readings, starts),
            "peak_reading_occupancy": np.fmax.reduceat(readings, starts),
            "true_occupancy": _mean(columns["true_occupancy"], starts, np.fmax(gaps_s, 1e-30)[:, None]),
        }
        found |= {name: np.fmax.reduceat(columns[name], starts) for name in layout.LONGEST_IN_A_BLOCK}
        for name in blocks.dtype.names or ():
            blocks[name] = found[name] if name in found else _mean(columns[name], starts)
    return blocks


def _mean(values: NDArray[Any], starts: NDArray[np.intp], weights: Any = 1.0) -> NDArray[Any]:
    """Each block's mean of its finite values."""
    exists = np.isfinite(values)
    total = np.add.reduceat(np.where(exists, values, 0) * weights, starts, dtype=float)
    mean: NDArray[Any] = total / np.add.reduceat(exists * weights, starts, dtype=float)
    return mean
