"""When growth may be put down to a kick or a glitch. The excuses are few, and a drive earns them by cooling."""

import math

from phasecool.kernels.compiling import Struct, portable

HOT_SHARE = 3.0  # of the bath's energy. Beyond it, a mode gets fewer excuses
# A strong drive's runaway looks like one kick after another, so only this many count as kicks without cooling between.
_MOST_KICKS = 3
_RECOVERED_SHARE = 0.8  # of a kick's amplitude
# Growth is abrupt where it outruns this many times Γ by this factor in amplitude, and by this many scales in energy.
_REACH_RATES, _ABRUPT_FACTOR, _ABRUPT_MARGIN, _TRUSTED_ABRUPT_MARGIN = 3.0, 1.3, 6.0, 3.0
_SMALL_KICK_MARGIN = 2.0  # the same for a kick that is ridden out with the drive on
# In relaxation times spent cold: the trust that a kick's excuse needs, the same when hot, and the most that is kept.
_LEAST_TRUST, _HOT_TRUST, _MOST_TRUST = 5.0, 15.0, 30.0
_COLD_SHARE = 0.06  # of the bath's energy. Only time below this earns a drive trust
_BETWEEN_DOUBTS = 20.0  # in relaxation times

# Its part of the guard's state.
FIELDS = {
    "cold_s": float,  # how much longer it has been cold than warm, under drive at the present phase offset
    "kicks": int,  # since it last cooled
    "kicked_amplitude": float,
    "kicked_s": float,  # for this much longer, the last kick counts as recent
    "reach": float,  # the highest amplitude that a drive could have brought the earlier readings to
    "unhurried_reading": complex,  # the last that was within it
    "abrupt_s": float,  # for this much longer, growth is put down to a reading that was far beyond it
    "doubted_s": float,  # of drive, before growth may be waited out again
}


@portable
def note_reading(limit: Struct, guard: Struct, is_kick: bool, step_s: float) -> None:
    """Keep track of whether a kick is recent."""
    guard["kicked_s"] = limit["vanishing_s"] if is_kick else guard["kicked_s"] - step_s


@portable
def excuse(limit: Struct, guard: Struct, is_kick: bool) -> bool:
    """Whether this reading is a kick that the mode is allowed. If so, it is counted."""
    if guard["amplitude"] < _RECOVERED_SHARE * guard["kicked_amplitude"]:
        guard["kicks"] = 0
    if not (is_kick and _has_kicks_left(limit, guard)):
        return False
    guard["kicks"], guard["kicked_amplitude"], guard["abrupt_s"] = guard["kicks"] + 1, guard["amplitude"], 0.0
    return True


@portable
def earn_trust(limit: Struct, guard: Struct, occupancy: float, scale: float, step_s: float) -> None:
    """Time spent cold under drive adds to the trust, and any other takes from it."""
    is_cold = guard["has_cooled"] and occupancy < min(2 * scale, _COLD_SHARE * limit["hot_scale"])
    cold_s = guard["cold_s"] + (step_s if is_cold else -step_s)
    guard["cold_s"] = min(max(cold_s, 0.0), _MOST_TRUST * limit["relaxation_s"])


@portable
def note_pace(limit: Struct, guard: Struct, envelope: complex, scale: float, step_s: float) -> None:
    """Note whether the amplitude has risen faster than any drive could raise it."""
    amplitude = guard["amplitude"]
    reach = guard["reach"] + _REACH_RATES / 2 * step_s / limit["relaxation_s"] * (guard["reach"] + math.sqrt(scale))
    guard["abrupt_s"], guard["doubted_s"] = guard["abrupt_s"] - step_s, guard["doubted_s"] - step_s
    if amplitude <= reach and guard["abrupt_s"] <= 0:
        guard["unhurried_reading"] = envelope
    guard["reach"], beyond = min(reach, amplitude), amplitude - _ABRUPT_FACTOR * reach
    is_trusted = _is_trusted(limit, guard)  # if so, noise may take a while to lift a small kick over the limit
    if beyond > 0 and beyond * beyond > (_TRUSTED_ABRUPT_MARGIN if is_trusted else _ABRUPT_MARGIN) * scale:
        guard["abrupt_s"] = limit["relaxation_s"] if is_trusted else step_s / 2
    if is_trusted and amplitude > reach and (amplitude - reach) ** 2 > _SMALL_KICK_MARGIN * scale:
        guard["kicked_s"] = limit["vanishing_s"]


@portable
def may_be_a_kick(limit: Struct, guard: Struct) -> bool:
    """Whether the growth that has just been found was too fast for the drive, or may be a second kick."""
    # Beside a mode that is still hot from one kick, the next is too small to stand out.
    may_be_second = guard["kicked_s"] > 0 and guard["kicks"] < 2
    is_kick_like = guard["abrupt_s"] > 0 or may_be_second
    return bool(is_kick_like and _is_trusted(limit, guard) and _has_kicks_left(limit, guard))


@portable
def grant_a_doubt(limit: Struct, guard: Struct) -> bool:
    """Whether that growth may be waited out as a possible glitch. That is granted once in a while."""
    if not (guard["is_proven"] or guard["abrupt_s"] > 0) or max(guard["doubted_s"], guard["probation_s"]) > 0:
        return False
    guard["doubted_s"] = _BETWEEN_DOUBTS * limit["relaxation_s"]
    return True


@portable
def _has_kicks_left(limit: Struct, guard: Struct) -> bool:
    """A mode that is on probation, or has been hot since the drive came on, gets none: its drive may be wrong."""
    was_cool = guard["is_proven"] or guard["lowest_amplitude"] ** 2 < limit["harmless_occupancy"]
    return bool(was_cool and guard["kicks"] < _MOST_KICKS and guard["probation_s"] <= 0)


@portable
def _is_trusted(limit: Struct, guard: Struct) -> bool:
    """Whether the drive has kept the mode cold for longer than a runaway stays cold."""
    is_hot = guard["amplitude"] ** 2 > HOT_SHARE * limit["hot_scale"]
    return bool(guard["cold_s"] > (_HOT_TRUST if is_hot else _LEAST_TRUST) * limit["relaxation_s"])
