"""Columns that were added to format 1 after its release, worked out for a record that lacks them."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasecool.kernels import Cause, Flag
from phasecool.records.layout import LEARNED_COLUMNS, MONITOR_COLUMNS
from phasecool.runner import Event

ADDED_COLUMNS = ("usable", "key", "value", *LEARNED_COLUMNS, *MONITOR_COLUMNS, "out_of_loop_temperature_k")
_SETTING = re.compile(r"([\w.]+) = ")


def usable(ticks: Mapping[str, Any], rows: slice) -> NDArray[np.uint8]:
    """Which readings were good, by their flags and causes. With the drive stopped, a stale or frozen one passes."""
    is_flawed = (ticks["flags"][rows] & ~np.uint16(Flag.GAP) != 0) | ~np.isfinite(
        ticks["x_v"][rows] + 1j * ticks["y_v"][rows]
    )
    is_usable: NDArray[np.bool_] = ~is_flawed & ~np.isin(
        ticks["cause"][rows], [Cause.STALE, Cause.FROZEN, Cause.SETTLING]
    )
    return is_usable.astype(np.uint8)


def with_setting(event: Event) -> Event:
    """The event with its key and value, which the first release gave only in a message that began `KEY = VALUE`."""
    if event.kind != "setting" or not (start := _SETTING.match(event.message)):
        return event
    try:
        value = json.JSONDecoder().raw_decode(event.message, start.end())[0]
    except ValueError:
        return event
    return replace(event, key=start[1], value=value)
