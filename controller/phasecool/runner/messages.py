"""What a runner tells its supervisor, apart from rows. Times are from the run's start."""

from dataclasses import dataclass
from typing import Literal

from phasecool.design import Abilities
from phasecool.kernels import Cause, State

Status = Literal["completed", "stopped", "tripped", "failed"]
EventKind = Literal["state", "connection", "command", "setting", "value", "sequence", "warning", "alarm"]


@dataclass(frozen=True)
class Event:
    """One line of a run's log. `mode` is empty where it concerns them all."""

    time_s: float
    kind: EventKind
    mode: str
    message: str
    key: str = ""
    """A setting's is dotted, and counts from the mode's table unless `mode` is empty. A lab's value has its name."""
    value: float | str | list[float | str | None] | None = None

    @property
    def state(self) -> State | None:
        """The guard's new state, if this tells of one. Records keep it as the message's first word."""
        if self.kind != "state":
            return None
        # A job other than cooling calls that state by its own activity.
        return State.__members__.get(self.message.partition(":")[0].upper(), State.COOLING)

    def __str__(self) -> str:
        return f"{self.time_s:.3f} s: {f'{self.mode}: ' if self.mode else ''}{self.message}"


@dataclass(frozen=True)
class Connected:
    """The instruments are set up, at the start or again. The first tick waits for a `Configure`."""

    abilities: list[Abilities]
    identities: dict[str, str]
    """By each instrument's label."""


@dataclass(frozen=True)
class Obeyed:
    """An order's acknowledgement, with the start of the tick that obeyed it."""

    number: int
    time_s: float


@dataclass(frozen=True)
class StateChanged:
    """Of the guard of the mode with this index."""

    time_s: float
    mode: int
    state: State
    cause: Cause


@dataclass(frozen=True)
class Ended:
    """Always the last message. Every drive is off, except where an alarm says otherwise."""

    status: Status
    message: str = ""
    alarms: tuple[str, ...] = ()
    is_bad_input: bool = False


Message = Event | Connected | Obeyed | StateChanged | Ended
