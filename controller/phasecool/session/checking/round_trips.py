"""How quickly the instruments answer, with the drive off, and what loop that allows."""

import math

import numpy as np

from phasecool.config import Config
from phasecool.kernels import Flag, Structs
from phasecool.units import quantity

_MOST_TICKS = 300
_LEAST_TICKS = 10
_LONGEST_S = 2.0
# The interval is to hold this share of the ticks.
_SHARE_ON_TIME = 0.95
COMPLAINTS = {
    Flag.OVERLOAD: "overloaded. Raise the input range, or attenuate the signal",
    Flag.UNLOCKED: "unlocked. Check the reference cable",
    Flag.STALE: "stale. Check the instrument's data rate and connection",
}


def timed_ticks(rows: Structs) -> tuple[Structs, bool]:
    """Of a run's first rows, shaped (ticks, modes), those to judge by, and whether they are enough.

    Instruments that have just been set up get a while to clear their backlog, lock and settle.
    """
    has_begun = np.maximum.accumulate(rows["usable"].all(axis=1) | (rows["time_s"][:, 0] > _LONGEST_S))
    timed = rows[has_begun][1 : _MOST_TICKS + 1]
    return timed, len(timed) == _MOST_TICKS or (len(timed) >= _LEAST_TICKS and np.ptp(timed["time_s"]) > _LONGEST_S)


def median(values: Structs) -> float:
    return float(np.median(values)) if len(values) else math.nan


def rms_v(rows: Structs) -> float:
    """Of one mode's usable readings."""
    good = rows[rows["usable"]]
    return math.sqrt(np.mean(good["x_v"] ** 2 + good["y_v"] ** 2)) if len(good) else math.nan


def complaint(rows: Structs) -> str:
    """What is wrong with those of one mode's readings that would hold the drive off, if there are any."""
    if not (bad := np.count_nonzero(~rows["usable"])):
        return ""
    found = [text for flag, text in COMPLAINTS.items() if (rows["flags"] & flag).any()]
    return f"{bad} of {len(rows)} readings were {found[0] if found else 'too old, or not numbers'}."


def tick_figures(rows: Structs) -> dict[str, float]:
    """A tick's median and longest time, and the shortest interval that nearly every tick fits in."""
    ticks_s = rows["duration_s"][:, 0] if len(rows) else np.full(1, math.nan)
    return {
        "tick_median_s": median(ticks_s),
        "tick_max_s": float(ticks_s.max()),
        "shortest_interval_s": float(np.quantile(ticks_s, _SHARE_ON_TIME)),
    }


def review_timing(config: Config, rows: Structs, io_timeout_s: float) -> list[str]:
    """Warnings about the rig as a whole. `io_timeout_s` is what a run would give each request."""
    warnings = []
    shortest_s = tick_figures(rows)["shortest_interval_s"]
    if 0 < config.loop.interval_s < shortest_s:
        warnings.append(f"the instruments cannot keep up with interval_s. Make it at least {shortest_s:.3g}.")
    if (slowest_s := np.maximum(rows["read_s"], rows["write_s"]).max(initial=0.0)) > io_timeout_s:
        warnings.append(
            f"one request took {quantity(slowest_s, 's')}, and a run gives up after {quantity(io_timeout_s, 's')}. "
            "Lower cooling_rate_per_s, or raise safety.timeout_s."
        )
    return warnings
