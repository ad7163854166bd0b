"""Running a user's requests on the run's clock, which stands still between them if it is virtual."""

import queue
from collections.abc import Callable
from typing import Any

from phasecool.kernels import Structs
from phasecool.session.job import Script
from phasecool.session.supervisor import Supervisor

OnEnd = Callable[[Any], None]
"""Hears what a script returned or raised, or CLOSED. It must be quick."""
CLOSED = object()
_IDLE_S = 0.02  # how old the time and the rows may be on the wall clock


class Conductor:
    """One script for the supervisor, which runs the others. An error in one of those leaves the run going."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._is_finishing = supervisor, False
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._running: dict[int, tuple[Script[Any], OnEnd, float]] = {}
        supervisor.follow(self._script())

    def add(self, number: int, script: Script[Any], on_end: OnEnd) -> None:
        self._inbox.put(lambda: self._step(number, script, on_end, None))

    def cancel(self, number: int) -> None:
        self._inbox.put(lambda: self._close(number))

    def finish(self) -> None:
        """End the run."""
        self._is_finishing = True
        self._supervisor.finish()
        self._inbox.put(lambda: None)

    def close(self) -> None:
        """Once the run has ended, close the scripts that are left."""
        while not self._inbox.empty():
            self._inbox.get()()
        for number in list(self._running):
            self._close(number)

    def _script(self) -> Script[None]:
        supervisor = self._supervisor
        while True:
            while not self._inbox.empty() or not (self._running or supervisor.is_real_time or self._is_finishing):
                self._inbox.get()()
            times_s = [until_s for *_, until_s in self._running.values()]
            if supervisor.is_real_time or not times_s:
                times_s.append(supervisor.time_s + _IDLE_S)
            rows = yield min(times_s)
            for number, (script, on_end, _) in list(self._running.items()):
                self._step(number, script, on_end, rows)

    def _step(self, number: int, script: Script[Any], on_end: OnEnd, rows: Structs | None) -> None:
        try:
            self._running[number] = script, on_end, next(script) if rows is None else script.send(rows)
        except Exception as ending:
            self._running.pop(number, None)
            on_end(ending.value if isinstance(ending, StopIteration) else ending)

    def _close(self, number: int) -> None:
        if number in self._running:
            script, on_end, _ = self._running.pop(number)
            try:
                script.close()
            except Exception as error:
                on_end(error)
            else:
                on_end(CLOSED)
