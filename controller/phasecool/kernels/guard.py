"""The guard's state machine, as two pure steps around the law: `admit` a reading, then `permit` a drive.

    off ⇄ cooling ⇄ holding         any state → tripped, which only a reset leaves

docs/safety.md gives the rules and their reasons.
"""

import math

from phasecool.kernels import growth, jumps, kicks, observer, vanishing
from phasecool.kernels.compiling import Struct, fields, portable
from phasecool.kernels.phases import occupancy_of, wrapped
from phasecool.kernels.signals import Cause, Flag, State

_LARGEST_PHASE_RAD = 1e9  # a larger float no longer holds an angle

_OVERLOAD, _UNLOCKED, _STALE, _DISCONNECTED = map(int, (Flag.OVERLOAD, Flag.UNLOCKED, Flag.STALE, Flag.DISCONNECTED))
_RESTING = int(Flag.RESTING)
_OFF, _COOLING, _HOLDING, _TRIPPED = map(int, State)

_RECAPTURE = fields(
    attempts=int,
    wait_s=float,  # and then it looks for as long again
    most_occupancy=float,  # from which the drive may start again
    ceiling=float,  # the occupancy at which that attempt ends
    probation_s=float,  # of drive, for which the ceiling holds
    search_step_hz=float,
    search_steps=int,  # to each side; 0 where the reference cannot be moved, or the low-pass hides nothing
    dwell_s=float,  # at each step
)
LIMITS = fields(
    frequency_hz=float,
    envelope_per_v=float,
    y_sign=float,
    phase_offset_rad=float,
    rate_per_s_per_v=float,
    max_amplitude_v=float,
    interval_s=float,
    relaxation_s=float,
    patience_s=float,  # the oldest reading, and the longest gap between ticks
    frozen_s=float,  # the longest that a reading may stay the same
    settling_s=float,
    growth_allowed=float,
    cool_growth_allowed=float,  # while the mode is under `warm_occupancy`
    noise_margin=float,
    forgets_s=float,  # with the drive off for longer than this, growth is counted afresh
    # In quanta. The tail of a healthy mode's measured energy falls as exp(−n/scale).
    heating_scale=float,  # the config's heating's part of a cooled mode's
    noise_scale=float,
    hot_scale=float,
    harmless_occupancy=float,
    warm_occupancy=float,
    recent_s=float,
    vanishing_factor=float,
    vanishing_s=float,
    jumps=jumps.CONSTANTS,
    observer=observer.CONSTANTS,
    recapture=_RECAPTURE,
)
# It starts as zeros.
STATE = fields(
    trip=int,  # the Cause that is latched
    objection=int,  # the Cause that this tick's reading gives for a hold
    has_ticked=bool,
    tick_s=float,
    reading_v=complex,
    changed_s=float,
    settled_s=float,
    step_s=float,  # since the previous tick
    jumps=jumps.STATE,
    **growth.FIELDS,
    **kicks.FIELDS,
    **vanishing.FIELDS,
)


@portable
def flaw_of(flags: int, reading: complex) -> int:
    """The Cause for which a reading, taken by itself, may not steer the drive. NONE if there is none."""
    if flags & _DISCONNECTED:
        return Cause.DISCONNECTED.value
    if not math.isfinite(occupancy_of(reading)):
        return Cause.NOT_FINITE.value
    if flags & _OVERLOAD:
        return Cause.OVERLOAD.value
    if flags & _UNLOCKED:
        return Cause.UNLOCKED.value
    if flags & _RESTING:
        return Cause.RESTING.value
    return Cause.STALE.value if flags & _STALE else Cause.NONE.value


@portable
def _objection(limit: Struct, guard: Struct, row: Struct, now_s: float) -> int:
    """Why this tick's reading is not usable, or NONE. This is the one definition of a good reading."""
    flaw = flaw_of(row["flags"], row["envelope"])
    if flaw:
        return flaw
    if not abs(now_s - row["sample_time_s"]) <= limit["patience_s"]:
        return Cause.STALE.value
    if now_s - guard["changed_s"] > limit["frozen_s"]:
        return Cause.FROZEN.value
    if now_s < guard["settled_s"]:
        return Cause.SETTLING.value
    return Cause.NONE.value


@portable
def admit(limit: Struct, guard: Struct, row: Struct, now_s: float, has_law: bool) -> None:
    """Scale the row's reading, and say whether it is usable. Test drives without a law may make it jump."""
    reading_v, flags, scale = complex(row["x_v"], row["y_v"]), row["flags"], limit["envelope_per_v"]
    if not guard["has_ticked"]:
        guard["has_ticked"], guard["tick_s"], guard["changed_s"], guard["off_s"] = True, now_s, now_s, math.inf
    guard["step_s"] = step_s = now_s - guard["tick_s"]
    growth.note_drive(limit, guard, row["amplitude_v"] > 0, guard["jumps"]["is_open"], step_s)
    if reading_v != guard["reading_v"]:
        guard["changed_s"] = now_s
    guard["tick_s"], guard["reading_v"] = now_s, reading_v
    row["envelope"] = complex(reading_v.real * scale, reading_v.imag * limit["y_sign"] * scale) - row["pickup"]

    objection = _objection(limit, guard, row, now_s)
    if flags & (_OVERLOAD | _UNLOCKED | _DISCONNECTED):
        guard["settled_s"] = now_s + limit["settling_s"]  # the filter still holds the bad signal
    row["usable"], row["is_discontinuous"] = objection == Cause.NONE.value, False
    if row["usable"] and has_law:
        objection = jumps.watch(limit["jumps"], guard["jumps"], row, now_s)
    if step_s > limit["patience_s"] and objection == Cause.NONE.value:
        objection = Cause.LATE.value
    guard["objection"] = objection


@portable
def judge(limit: Struct, guard: Struct, observed: Struct, row: Struct) -> None:
    """Trip if the energy runs away, or the particle is gone."""
    step_s, occupancy, trip = min(guard["step_s"], limit["patience_s"]), occupancy_of(row["envelope"]), Cause.NONE.value
    presence, is_kick = observed["presence"], guard["objection"] == Cause.KICK.value
    if observed["has_new_origin"]:
        growth.move_origin(guard, occupancy)
        vanishing.move_origin(guard, occupancy)
    if row["usable"] or guard["objection"] == Cause.FROZEN.value:  # a dead detector may give exact zeros
        kicks.note_reading(limit, guard, is_kick, step_s)
        if vanishing.has_vanished(limit, guard, occupancy, step_s):
            trip = Cause.LOST.value
    if guard["objection"] == Cause.GROWTH.value:
        trip = Cause.GROWTH.value
    elif row["usable"] and growth.has_grown(limit, guard, row, is_kick, step_s):
        if kicks.may_be_a_kick(limit, guard):  # a jump that took several readings, or was small beside their noise
            guard["objection"] = jumps.begin(guard["jumps"], row, guard["unhurried_reading"])
            guard["was_driven"] = True  # or the kick would go uncounted, and could be claimed without end
        elif kicks.grant_a_doubt(limit, guard):
            guard["objection"] = jumps.doubt_growth(guard["jumps"], row)
        else:
            trip = Cause.GROWTH.value
    elif row["usable"] and growth.has_grown_raw(limit, guard, row, step_s):
        trip = Cause.GROWTH.value
        observer.forget_pickup(observed, row)
    if presence["is_suspected"] and math.isfinite(limit["vanishing_s"]):
        guard["objection"] = guard["objection"] or Cause.SILENT.value
        if presence["is_empty"]:
            trip = Cause.LOST.value
    guard["trip"] = guard["trip"] or trip


@portable
def resume(limit: Struct, guard: Struct) -> None:
    """Clear a trip, for an attempt at recapture. The mode that tripped is on probation."""
    guard["probation_s"] = 0.0 if guard["trip"] == Cause.OTHER_MODE.value else limit["recapture"]["probation_s"]
    guard["trip"], guard["off_s"], guard["vanished_from"], guard["is_proven"] = Cause.NONE.value, math.inf, 0.0, False


@portable
def permit(limit: Struct, guard: Struct, row: Struct, veto: int, has_tripped: bool) -> bool:
    """Fill in the row's drive and state. True if the state or its cause changed.

    `veto` is a Cause that keeps every mode's drive off, or NONE. Until the run `has_tripped`, a trip is only a hold.
    """
    if guard["trip"]:
        new_state, cause = _TRIPPED if has_tripped else _HOLDING, guard["trip"]
    elif veto == Cause.STOPPED.value or limit["max_amplitude_v"] == 0:
        new_state, cause = _OFF, veto
    elif veto or guard["objection"]:
        new_state, cause = _HOLDING, veto or guard["objection"]
    elif not (abs(row["law_phase_rad"]) < _LARGEST_PHASE_RAD and math.isfinite(row["law_rate_per_s"])):
        new_state, cause = _HOLDING, Cause.LAW_NOT_FINITE.value
    else:
        new_state, cause = _COOLING, Cause.NONE.value
    has_changed = new_state != row["state"] or cause != row["cause"]
    row["state"], row["cause"] = new_state, cause

    amplitude_v = 0.0
    if new_state == _COOLING:
        amplitude_v = min(max(row["law_rate_per_s"], 0.0) / limit["rate_per_s_per_v"], limit["max_amplitude_v"])
    row["amplitude_v"], row["driven_rate_per_s"] = amplitude_v, amplitude_v * limit["rate_per_s_per_v"]
    if abs(row["law_phase_rad"]) < _LARGEST_PHASE_RAD:
        row["driven_phase_rad"] = row["law_phase_rad"]
        row["phase_rad"] = wrapped(row["law_phase_rad"] + limit["phase_offset_rad"])
    return bool(has_changed)
