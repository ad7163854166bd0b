"""A run's events, folded for reading: one line for all modes, one for a short hold, and repeats as a count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from phasecool.analysis import describe_state
from phasecool.kernels import Cause, State
from phasecool.runner import Event

_BRIEF_S = 1.0
_HELD = "held briefly:"
# Steps of a hold that say less than the others.
_VAGUE = {describe_state(State.HOLDING, cause) for cause in (Cause.JUMP, Cause.SETTLING)}


@dataclass(eq=False)
class Line:
    """The latest of `count` like events, with all of `modes` in its `mode`."""

    event: Event
    modes: list[str]
    count: int = 1

    @property
    def is_routine(self) -> bool:
        """Whether a repeat can wait to be told. One that changes what the drive does cannot."""
        return self.event.kind in ("warning", "connection") or self.event.message.startswith(_HELD)


class FoldedEvents:
    """For displays. The record keeps every event."""

    def __init__(self, most_lines: int) -> None:
        self.lines: list[Line] = []
        """Oldest first, by their latest event."""
        self._most_lines = most_lines
        self._holds: dict[str, list[Event]] = {}  # by mode: those that may yet turn out brief
        self._resting: dict[str, bool] = {}  # by mode: whether its last line has the drive off

    def add(self, events: Sequence[Event], now_s: float) -> list[Line]:
        """Returns the lines that are new or changed. A hold waits a second of the run, to see if it ends."""
        told = []
        for event in events:
            told += self._lasting_holds(event.time_s) + self._take(event)
        changed: dict[Line, None] = {}
        for line in map(self._count, told + self._lasting_holds(now_s)):
            changed[line] = changed.pop(line, None)
        return list(changed)

    def _take(self, event: Event) -> list[Event]:
        if event.kind != "state":
            return [event]
        if event.state == State.HOLDING:
            self._holds.setdefault(event.mode, []).append(event)
            return []
        hold, was_resting = self._holds.pop(event.mode, None), self._resting.get(event.mode, True)
        self._resting[event.mode] = is_resting = event.state in (State.OFF, State.TRIPPED)
        if not hold:
            return [event]
        cause = _telling(hold)
        brief = replace(cause, message=_HELD + cause.message.partition(":")[2])
        return [brief, event] if was_resting or is_resting else [brief]

    def _lasting_holds(self, now_s: float) -> list[Event]:
        lasting = [mode for mode, hold in self._holds.items() if now_s - hold[0].time_s > _BRIEF_S]
        self._resting |= dict.fromkeys(lasting, True)
        return [_telling(self._holds.pop(mode)) for mode in lasting]

    def _count(self, event: Event) -> Line:
        is_hold, line = event.message.startswith(_HELD), Line(event, [])
        for earlier in reversed(self.lines):
            is_alike = (earlier.event.kind, earlier.event.message) == (event.kind, event.message)
            is_another_mode = earlier.event.time_s == event.time_s and (is_hold or event.mode not in earlier.modes)
            if is_alike and (is_another_mode or is_hold or earlier.modes[0] == event.mode):
                self.lines.remove(line := earlier)
                line.count += not is_another_mode
                line.modes = line.modes if is_another_mode or is_hold else []
                break
        line.modes = list(dict.fromkeys([*line.modes, event.mode]))
        line.event = replace(event, mode=", ".join(line.modes))
        self.lines = [*self.lines, line][-self._most_lines :]
        return line


def _telling(hold: list[Event]) -> Event:
    return next((event for event in hold if event.message not in _VAGUE), hold[0])
