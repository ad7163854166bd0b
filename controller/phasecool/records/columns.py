"""The loop's rows as a record's columns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasecool.config import Config
from phasecool.kernels import Structs
from phasecool.records import layout


def columns_of(rows: Structs, config: Config) -> dict[str, NDArray[Any]]:
    """The stored columns, in their stored types, of rows shaped (ticks, modes)."""
    nominal_hz = np.array([mode.frequency_hz for mode in config.modes])
    zero_point = np.array([mode.zero_point for mode in config.modes])
    pickup_v = rows["pickup"] / [mode.envelope_per_v for mode in config.modes]
    derived = {
        "heating_k_per_s": rows["heating_per_s"] * [mode.kelvin_per_quantum for mode in config.modes],
        "pickup_x_v": pickup_v.real,
        "pickup_y_v": pickup_v.imag * [-1 if mode.demodulator.conjugate else 1 for mode in config.modes],
        "cooling_rate_per_s": rows["driven_rate_per_s"],
        "occupancy": rows["occupancy"] - zero_point,
        "true_occupancy": rows["true_occupancy"] - zero_point,
        "out_of_loop_occupancy": rows["out_of_loop_occupancy"] - zero_point,
        "reference_frequency_hz": rows["reference_offset_hz"] + nominal_hz,
        "estimated_frequency_hz": rows["detuning_hz"] + nominal_hz,
    }
    with np.errstate(over="ignore"):  # a wild reading may be infinite in 32 bits
        return {name: rows[name][:, 0].astype(column.dtype) for name, column in layout.TICK_COLUMNS.items()} | {
            name: (derived[name] if name in derived else rows[name]).astype(column.dtype)
            for name, column in layout.mode_columns(config).items()
        }
