"""Noticing a lost particle by the sudden fall in its signal. presence.py notices one that was too cold for that."""

from phasecool.kernels.compiling import Struct, portable

# Its part of the guard's state.
FIELDS = {
    "recent_occupancy": float,
    "vanished_from": float,  # the level before a sudden fall, or 0
    "vanished_for_s": float,
    "vanished_integral_s": float,
}


@portable
def move_origin(guard: Struct, occupancy: float) -> None:
    """The pickup has changed, so earlier readings do not compare with this one."""
    guard["recent_occupancy"], guard["vanished_from"] = occupancy, 0.0


@portable
def has_vanished(limit: Struct, guard: Struct, occupancy: float, step_s: float) -> bool:
    """Whether the signal fell faster than any cooling, and then stayed lower than diffusion allows."""
    if guard["vanished_from"] == 0 and occupancy * limit["vanishing_factor"] < guard["recent_occupancy"]:
        guard["vanished_from"] = guard["recent_occupancy"]
        guard["vanished_for_s"] = guard["vanished_integral_s"] = 0.0
    # Glitches and kicks can go as suddenly as they came, so a fall counts only from a level that has lasted.
    highest = recent = guard["recent_occupancy"] or occupancy
    if guard["kicked_s"] <= 0:
        highest = max(recent * (1 + 2 * step_s / limit["jumps"]["longest_s"]), guard["cold_scale"])
    guard["recent_occupancy"] = min(recent + min(1.0, step_s / limit["recent_s"]) * (occupancy - recent), highest)
    if guard["vanished_from"] == 0:
        return False
    guard["vanished_for_s"] += step_s
    guard["vanished_integral_s"] += occupancy * step_s
    if guard["vanished_integral_s"] * limit["vanishing_factor"] > guard["vanished_from"] * guard["vanished_for_s"]:
        guard["vanished_from"] = 0.0
        return False
    return bool(guard["vanished_for_s"] > limit["vanishing_s"])
