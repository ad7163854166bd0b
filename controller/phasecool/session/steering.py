"""The one set of commands by which a running experiment is steered, whoever gives them."""

import math
import sys
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

from phasecool.config import Place
from phasecool.errors import InputError
from phasecool.runner import Event, Order, Pause, Reset, Start, Stop
from phasecool.session.live_settings import Change, LiveSettings
from phasecool.session.reheating import Reheating
from phasecool.session.supervisor import Supervisor

_LONGEST_REHEAT_S = 86400
_LEAST_REHEAT_TICKS = 3
_NAME_BYTES = 63  # what a record has room for
MOST_VALUE_NAMES = 32


class Steering:
    """Any thread may use it. A command that cannot be obeyed raises InputError.

    One that gives an order returns the future of the time at which it took effect, or None if there was nothing to do.
    `source` says in the record who gave it.
    """

    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor, self._lock = supervisor, threading.RLock()
        self.settings = LiveSettings(supervisor.config, dry_run=supervisor.dry_run)
        self.reheating = Reheating(supervisor)
        self.is_tripped = self._is_stopped = False
        self.trip = ""
        """The cause of the latest trip."""
        self.latest_command: Future[float] | None = None
        self.values: dict[str, float] = {}
        """The latest of each of the lab's own values. It is replaced whole, so any thread may read it."""
        self._pause: tuple[Future[float], float] | None = None  # its start and its length
        supervisor.on_trip.append(self._note_trip)

    @property
    def starts_in_s(self) -> float | None:
        """The time left of a timed stop."""
        if not (pause := self._pause) or pause[0].cancelled():
            return None
        left_s = pause[1] + (pause[0].result() - self.supervisor.time_s if pause[0].done() else 0.0)
        return min(left_s, pause[1]) if left_s > 0 else None

    @property
    def is_stopped(self) -> bool:
        return self._is_stopped or self.starts_in_s is not None

    def stop(self, source: str) -> Future[float] | None:
        with self._lock:
            return None if self._is_stopped else self._give(Stop(), f"stop ({source})", is_stopped=True)

    def start(self, source: str, after_s: float = 0.0) -> Future[float] | None:
        with self._lock:
            if self.is_tripped:
                raise InputError("The guard has tripped. Put the cause right, then reset and start.")
            return self._give(Start(after_s), f"start ({source})", pause_s=after_s) if self.is_stopped else None

    def reset(self, source: str) -> Future[float]:
        """Clear a trip. The drive stays off until a start."""
        with self._lock:
            if not self.is_tripped:
                raise InputError("The guard has not tripped, so there is nothing to reset.")
            self.is_tripped = False
            return self._give(Reset(), f"reset ({source})", is_stopped=True)

    def recover(self, source: str) -> Future[float] | None:
        """Clear a trip and start, unless somebody has stopped the drive."""
        with self._lock:
            if self._is_stopped or not self.is_tripped:
                return None
            self.reset(source)
            return self.start(source)

    def log(self, name: str, value: float) -> None:
        """Record one of the lab's own values."""
        if not (isinstance(name, str) and name.isprintable() and name.strip() and len(name.encode()) <= _NAME_BYTES):
            raise InputError(f'A value needs a name of up to {_NAME_BYTES} bytes, such as "pressure_mbar".')
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= sys.float_info.max:
            raise InputError(f"{name} takes a finite number, such as 2e-6.")
        if name not in self.values and len(self.values) >= MOST_VALUE_NAMES:
            raise InputError(f"A run takes {MOST_VALUE_NAMES} names, and {name} would be one more. Reuse a name.")
        if not self.values and not self.supervisor.logbook.recorder:
            self.supervisor.log("warning", f"This run has no record, so values such as {name} are not kept.")
        self.values = self.values | {name: float(value)}
        self.note(Event(self.supervisor.time_s, "value", "", "", name, float(value)))

    def note(self, event: Event) -> None:
        """Add an event. One with no message is data for the record alone, and crowds no news out of a display."""
        logbook = self.supervisor.logbook
        if event.message:
            logbook.add_event(event)
        elif logbook.recorder:
            logbook.recorder.add_event(event)

    def reheat(self, length_s: float, source: str) -> Future[float]:
        """Stop for a time, and measure the heating."""
        shortest_s = _LEAST_REHEAT_TICKS * self.supervisor.config.loop.nominal_interval_s
        if not shortest_s <= length_s <= _LONGEST_REHEAT_S:
            raise InputError(f"reheat takes the seconds, from {shortest_s:g} to {_LONGEST_REHEAT_S}, as in: reheat 2.5")
        with self._lock:
            if self.is_stopped or self.is_tripped:
                raise InputError("The drive is off. Start it, and let the mode cool, before a reheat.")
            obeyed = self._give(Pause(length_s), f"reheat {length_s:g} ({source})", pause_s=length_s)
            self.supervisor.follow(self.reheating.measure(obeyed, length_s))
            return obeyed

    def change(
        self, values: Mapping[Place, Any], source: str, at_s: float = -math.inf
    ) -> tuple[list[Change], Future[float] | None]:
        """Change live settings together. Also returns what differs."""
        with self._lock:
            changes = self.settings.change(values)
            events = [Event(0.0, "setting", each.mode, f"{each} ({source})", each.key, each.new) for each in changes]
            return changes, self.supervisor.configure(self.settings.config, events, at_s) if changes else None

    def _give(self, order: Order, entry: str, *, is_stopped: bool = False, pause_s: float = 0.0) -> Future[float]:
        obeyed = self.latest_command = self.supervisor.order(order, [Event(0.0, "command", "", entry)])
        self._is_stopped, self._pause = is_stopped, (obeyed, pause_s) if pause_s else None
        return obeyed

    def _note_trip(self) -> None:
        event = next(each for each in self.supervisor.logbook.events_after(0)[0][::-1] if each.kind == "state")
        with self._lock:
            self.is_tripped, self._pause, self.trip = True, None, f"{event.mode} {event.message}"
