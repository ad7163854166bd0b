"""Telling a runaway, whose energy grows under drive, from noise, holds and kicks."""

import math

from phasecool.kernels import kicks
from phasecool.kernels.compiling import Struct, portable
from phasecool.kernels.phases import occupancy_of

# In relaxation times: how much the config's own level weighs, and the longest that a level is remembered.
_FIRST_LEARNING, _LONGEST_LEARNING = 5.0, 200.0
_RISES_AVERAGED, _FEWEST_RISES, _LARGEST_CHANGE = 50, 4, 16.0
# In relaxation times, how long a rise in the heating takes to raise the guard's scale e-fold. A runaway takes one.
_HEATING_RISE = 4.0
_EXPLAINED_FACTOR = 4.0  # a mode is at most this far above the scale that its heating explains
_PROBATION_SCALE = 0.4
_LARGE_PICKUP_SHARE = 1.5  # of the bath's energy. A smaller fit can hide no more than its own size
_RAW_MEMORY = 300.0  # in relaxation times. It outlasts the dip in the reading while a true pickup is learned

# Its part of the guard's state.
FIELDS = {
    "off_s": float,  # since the drive was last on
    "was_driven": bool,  # at some time since growth was last judged
    "unattended_s": float,  # since then, the time with no drive or with an overdue one
    "slack": float,  # in quanta: what is left of the warming in such times
    "amplitude": float,  # the last reading's √n
    "lowest_amplitude": float,  # √n, since the drive came on
    "highest_amplitude": float,
    "has_cooled": bool,  # whether it has fallen well below the highest
    "is_proven": bool,  # whether it ever has
    "raw_occupancy": float,  # a slow mean of the reading with no pickup taken out; 0 starts it afresh
    "cold_scale": float,
    "probation_s": float,  # what is left of it, in an attempt at recapture
    "rise": float,  # the amplitude's last step
    "rises": int,
    "roughness": float,  # a running mean of the squared change in that step
    "learned_scale": float,
    "learned_for_s": float,
}


@portable
def note_drive(limit: Struct, guard: Struct, was_on: bool, has_jumped: bool, step_s: float) -> None:
    """Take in the time since the last tick."""
    guard["was_driven"] |= was_on
    if has_jumped:  # the mode only diffuses meanwhile, and what came before is not forgotten
        guard["slack"] += guard["cold_scale"] * step_s / limit["relaxation_s"]
        return
    guard["off_s"] = 0.0 if was_on else guard["off_s"] + step_s
    guard["unattended_s"] += max(0.0, step_s - limit["interval_s"]) if was_on else step_s


@portable
def move_origin(guard: Struct, occupancy: float) -> None:
    """The pickup has changed, so earlier readings do not compare with this one."""
    guard["lowest_amplitude"] = guard["reach"] = guard["amplitude"] = math.sqrt(occupancy)


@portable
def has_grown(limit: Struct, guard: Struct, row: Struct, is_kick: bool, step_s: float) -> bool:
    """Whether the amplitude has risen under drive, from its lowest, by more than noise, holds and kicks explain."""
    occupancy = occupancy_of(row["envelope"])
    amplitude, relaxed = math.sqrt(occupancy), step_s / (limit["relaxation_s"] + step_s)
    rise, guard["amplitude"] = amplitude - guard["amplitude"], amplitude
    _follow_heating(limit, guard, row["heating_factor"], occupancy, relaxed)
    if guard["off_s"] > limit["forgets_s"]:
        _count_afresh(guard)
        guard["was_driven"] = False
        guard["slack"] = guard["unattended_s"] = guard["raw_occupancy"] = 0.0
    if not guard["was_driven"]:
        return False
    _allow_for_holds(limit, guard, relaxed)
    if kicks.excuse(limit, guard, is_kick):
        _count_afresh(guard)
        guard["raw_occupancy"] = max(guard["raw_occupancy"], occupancy_of(row["envelope"] + row["pickup"]))
        return False

    guard["lowest_amplitude"] = min(guard["lowest_amplitude"], amplitude)
    scale = _healthy_scale(limit, guard, occupancy, rise, step_s)
    kicks.earn_trust(limit, guard, occupancy, scale, step_s)
    kicks.note_pace(limit, guard, row["envelope"], scale + guard["slack"], step_s)
    return _is_beyond(limit, guard, occupancy, scale + guard["slack"], step_s)


@portable
def has_grown_raw(limit: Struct, guard: Struct, row: Struct, step_s: float) -> bool:
    """Whether the reading grows with a large fitted pickup left in, since a wrong fit would hide a runaway."""
    occupancy = occupancy_of(row["envelope"] + row["pickup"])
    usual = guard["raw_occupancy"] or occupancy
    guard["raw_occupancy"] = usual + step_s / (_RAW_MEMORY * limit["relaxation_s"] + step_s) * (occupancy - usual)
    if occupancy_of(row["pickup"]) < _LARGE_PICKUP_SHARE * limit["hot_scale"]:
        return False
    amplitude = math.sqrt(occupancy)
    excess = amplitude - limit["growth_allowed"] * math.sqrt(usual)
    if guard["amplitude"] < 2 * amplitude:  # beside a true pickup, a thermal mode that cools can lift the reading
        excess -= math.sqrt(limit["hot_scale"])
    is_harmful = excess > 0 and occupancy > max(limit["warm_occupancy"], limit["harmless_occupancy"])
    return bool(is_harmful and excess * excess > limit["noise_margin"] * (guard["cold_scale"] + guard["slack"]))


@portable
def _count_afresh(guard: Struct) -> None:
    guard["lowest_amplitude"] = guard["highest_amplitude"] = guard["reach"] = guard["amplitude"]
    guard["has_cooled"] = False


@portable
def _allow_for_holds(limit: Struct, guard: Struct, relaxed: float) -> None:
    """A short hold excuses only what it could do to a cold mode, or frequent ones would hide a runaway."""
    guard["slack"] *= 1 - relaxed
    if guard["unattended_s"] > 1e-3 * limit["interval_s"]:
        guard["slack"] += guard["cold_scale"] * math.expm1(min(guard["unattended_s"] / limit["relaxation_s"], 50.0))
    guard["slack"] = min(guard["slack"], limit["hot_scale"] - guard["cold_scale"])
    guard["was_driven"], guard["unattended_s"] = False, 0.0


@portable
def _healthy_scale(limit: Struct, guard: Struct, occupancy: float, rise: float, step_s: float) -> float:
    """The config's scale, or a larger one that the readings show. That excuses no large growth of a hot mode."""
    amplitude = guard["amplitude"]
    seen = max(_usual_level(limit, guard, amplitude, step_s), _roughness(limit, guard, rise))
    is_hot = occupancy > kicks.HOT_SHARE * limit["hot_scale"]
    if is_hot and amplitude > limit["cool_growth_allowed"] * guard["lowest_amplitude"]:
        seen = 0.0
    return float(max(guard["cold_scale"], min(seen, limit["hot_scale"] / limit["noise_margin"])))


@portable
def _is_beyond(limit: Struct, guard: Struct, occupancy: float, scale: float, step_s: float) -> bool:
    """Whether the growth is harmful, and more than noise of this scale explains."""
    amplitude, lowest = guard["amplitude"], guard["lowest_amplitude"]
    # Pickup that is not yet learned can make a reading grow too, but only up to its own size.
    is_excused = occupancy < limit["warm_occupancy"] and amplitude < limit["cool_growth_allowed"] * lowest
    excess = amplitude - limit["growth_allowed"] * lowest
    if guard["probation_s"] > 0:  # a false trip now costs only an attempt
        guard["probation_s"] -= step_s
        if occupancy > limit["recapture"]["ceiling"]:
            return True
        is_excused, scale = False, scale * _PROBATION_SCALE
    is_harmful = occupancy > limit["harmless_occupancy"] and not is_excused
    return bool(is_harmful and excess > 0 and excess**2 > limit["noise_margin"] * scale)


@portable
def _follow_heating(limit: Struct, guard: Struct, factor: float, occupancy: float, relaxed: float) -> None:
    """Move the cold scale to what the measured heating gives: down at once, and up only as no runaway could."""
    stated = min(limit["heating_scale"] + limit["noise_scale"], limit["hot_scale"])
    wanted = min(factor * limit["heating_scale"] + limit["noise_scale"], max(stated, limit["hot_scale"] / 4))
    scale = guard["cold_scale"] or stated
    if occupancy < _EXPLAINED_FACTOR * wanted:
        scale *= 1 + relaxed * (1 / _HEATING_RISE)
    guard["cold_scale"] = max(min(scale, wanted), min(wanted, stated))


@portable
def _usual_level(limit: Struct, guard: Struct, amplitude: float, step_s: float) -> float:
    """Once a mode has cooled its phase is right, so a level above its config's is noise and no runaway."""
    guard["highest_amplitude"] = max(guard["highest_amplitude"], amplitude)
    guard["has_cooled"] |= 2 * amplitude < guard["highest_amplitude"]
    guard["is_proven"] |= guard["has_cooled"]
    if guard["has_cooled"]:
        guard["learned_for_s"] += step_s
        unit_s = max(limit["relaxation_s"], step_s)
        memory_s = min(guard["learned_for_s"] + _FIRST_LEARNING * unit_s, _LONGEST_LEARNING * unit_s)
        guard["learned_scale"] += step_s / memory_s * (amplitude**2 - guard["learned_scale"])
    return float(guard["learned_scale"])


@portable
def _roughness(limit: Struct, guard: Struct, rise: float) -> float:
    """The scale of a white detection noise that the config leaves out. A runaway is smooth, so it adds nothing."""
    if limit["interval_s"] < limit["relaxation_s"] / 4:
        guard["rises"] = min(guard["rises"] + 1, _RISES_AVERAGED)
        change = (rise - guard["rise"]) ** 2
        if guard["rises"] > _FEWEST_RISES and guard["roughness"]:  # a small glitch is no noise
            change = min(change, _LARGEST_CHANGE * guard["roughness"])
        guard["roughness"] += (change - guard["roughness"]) / guard["rises"]
        guard["rise"] = rise
    return float(guard["roughness"])
