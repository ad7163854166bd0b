"""All that a supervisor keeps of a run: its events, its means, its findings and its record."""

import contextlib
import os
import threading
from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from phasecool.analysis import CAUSES, Findings, Result, Summary, Timing
from phasecool.config import Config
from phasecool.kernels import Cause, State, Structs
from phasecool.runner import Ended, Event

if TYPE_CHECKING:
    from phasecool.records import Recorder

_EVENTS_KEPT = 1000
# A run of so many ticks that drove a mode in fewer of them than this has failed.
_FEWEST_TICKS, _LEAST_DRIVEN_SHARE = 40, 0.1


class Logbook:
    """It is written from the supervisor's thread. Any thread may add events, and read."""

    def __init__(self, config: Config, warnings: list[str]) -> None:
        self.warnings = warnings
        self.summary, self.findings = Summary(len(config.modes)), Findings(config)
        self.recorder: Recorder | None = None
        self._config, self._lost_ticks, self._thinned_ticks = config, 0, 0
        self._events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self._event_count = 0
        self._ticks_by_cause = np.zeros((len(config.modes), max(Cause) + 1), int)  # of holds; 0 counts the cooling
        self._lock = threading.RLock()

    def open(self, path: str | os.PathLike[str] | None, *, dry_run: bool, is_real_time: bool) -> None:
        """Create the record, if there is to be one. Raises InputError."""
        if path is not None:
            from phasecool.records import Recorder  # h5py takes a while to import

            self.recorder = Recorder(path, self._config, dry_run=dry_run, may_wait=not is_real_time)
            for event in self._events:
                self.recorder.add_event(event)
        for warning in self.warnings:
            self.add_event(Event(0.0, "warning", "", warning))

    def add_rows(self, rows: Structs, lost_ticks: int, thinned_ticks: int = 0) -> None:
        if len(rows):
            with self._lock:
                self.summary.add(rows)
                self._lost_ticks, self._thinned_ticks = lost_ticks, thinned_ticks
            self.findings.add(rows)
            for counts, own in zip(self._ticks_by_cause, rows.T, strict=True):
                is_wanted = (own["state"] == State.COOLING) | (own["state"] == State.HOLDING)
                counts += np.bincount(own["cause"][is_wanted], minlength=len(counts))
            if self.recorder:
                self.recorder.add_rows(rows)
        self._warn_of_disk()

    def add_event(self, event: Event) -> None:
        with self._lock:
            self._events.append(event)
            self._event_count += 1
            if event.kind == "warning" and event.message not in self.warnings:
                self.warnings.append(event.message)
            if self.recorder:
                self.recorder.add_event(event)

    def events_after(self, count: int) -> tuple[list[Event], int]:
        """The events that follow the first `count`, as far as they are kept, and the count to ask with next."""
        with self._lock:
            unseen = min(self._event_count - count, len(self._events))
            return list(self._events)[len(self._events) - unseen :], self._event_count

    def progress(self) -> tuple[int, Timing]:
        """The ticks so far, and their timing."""
        with self._lock:
            unseen_ticks = self._lost_ticks + self._thinned_ticks
            return self.summary.ticks + unseen_ticks, self.summary.timing(self._config, unseen_ticks)

    def why_undriven(self) -> str:
        """What kept a mode's drive off for nearly all the time that it should have been on, if anything did."""
        for mode, counts in zip(self._config.modes, self._ticks_by_cause, strict=True):
            if counts.sum() >= _FEWEST_TICKS and counts[0] < _LEAST_DRIVEN_SHARE * counts.sum():
                cause, share = CAUSES[Cause(int(counts.argmax()))], counts[0] / counts.sum()
                return f"{mode.name} could be driven in only {share:.0%} of the ticks, mostly because {cause}."
        return ""

    def close(self, config: Config, ending: Ended, last_warnings: list[str]) -> Result:
        """Finish the record. `config` is the one to predict with."""
        (ticks, timing), status, dropped = self.progress(), ending.status, 0
        message = "\n".join([ending.message, *ending.alarms]).strip()
        for alarm in ending.alarms:
            status = "tripped" if status == "tripped" else "failed"
            self.add_event(Event(timing.elapsed_s, "alarm", "", alarm))
        for warning in last_warnings:
            self.add_event(Event(timing.elapsed_s, "warning", "", warning))
        if self.recorder:
            dropped = self.recorder.close(status, message, ticks - self._thinned_ticks)
            self._warn_of_disk()  # a network drive may refuse the data only now
            if not ticks and not ending.alarms:  # so that the next try can have the name
                with contextlib.suppress(OSError):
                    self.recorder.path.unlink()
            if dropped:
                missing = f"{dropped} of {ticks} ticks are missing from the record."
                self.add_event(Event(timing.elapsed_s, "warning", "", missing))
        modes = self.summary.modes(config)
        return Result(status, message, ticks, timing, modes, not ending.alarms, dropped, tuple(self.warnings))

    def _warn_of_disk(self) -> None:
        while self.recorder and (problem := self.recorder.take_problem()):
            self.add_event(Event(self.summary.elapsed_s, "warning", "", problem))
