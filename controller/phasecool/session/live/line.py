"""The user's end of the line to a run's host."""

import atexit
import contextlib
import itertools
import logging
import os
import pickle
import queue
import sys
import threading
from concurrent.futures import Future
from typing import Any

from phasecool.errors import InstrumentError
from phasecool.printing import is_notebook
from phasecool.runner import Event, start_detached
from phasecool.session.live.history import History
from phasecool.session.live.host import Answer, Farewell, Host, Launch, News, Progress, Request
from phasecool.session.runners import choose_runner
from phasecool.session.running import log_event

_log = logging.getLogger("phasecool")
POLL_S = 0.05
ENDED = object()
"""The outcome of a request that the run's end overtook."""


class Line:
    """Starts the host: in a thread on a virtual clock, where nothing is at stake, and otherwise in a process."""

    def __init__(self, launch: Launch) -> None:
        self.progress = Progress("", 0.0)
        self.farewell: Farewell | None = None
        self._numbers, self._unanswered = itertools.count(), dict[int, Future[Any]]()
        self._has_ended, self._owner = threading.Event(), os.getpid()
        if choose_runner(launch.config, dry_run=launch.dry_run, real_time=launch.listen is not None)[1]:
            self._start_process(launch)
        else:
            host = Host(launch, self._hear)
            self._send = host.take
            threading.Thread(target=host.serve, name="phasecool host", daemon=True).start()

    def close_at_exit(self) -> None:
        """Call it once the record is open, so that the run ends before the recorder's own exit handler runs."""
        atexit.register(self.close)
        # On Windows, a kernel that shuts down kills all its descendants before `atexit`, and the drive would stay on.
        if is_notebook():
            sys.modules["IPython"].get_ipython().observe(lambda _: self.close(), "exit_now")

    def ask(self, name: str, *arguments: Any) -> tuple[int, Future[Any]]:
        """The request's number, and a future that gets what it returned or raised, or ENDED."""
        if os.getpid() != self._owner:
            raise InstrumentError("A run can be used only in the process that started it.")
        number, future = next(self._numbers), Future[Any]()
        future.set_running_or_notify_cancel()  # so that only the host ends it
        self._unanswered[number] = future
        self._send(Request(number, name, arguments))
        if self.farewell:
            self._hear(Answer(number, ENDED))
        return number, future

    def cancel(self, number: int) -> None:
        self._send(Request(number, "cancel"))

    def finish(self) -> None:
        self._send(Request(-1, "finish"))

    def close(self) -> None:
        """End the run, and wait until the drive is off. No Ctrl-C skips that."""
        while os.getpid() == self._owner and not self._has_ended.is_set():
            with contextlib.suppress(KeyboardInterrupt):
                self.finish()
                while not self._has_ended.wait(POLL_S):
                    pass

    def _hear(self, news: News) -> None:
        match news:
            case Answer(number, outcome):
                if future := self._unanswered.pop(number, None):
                    future.set_result(outcome)
            case Progress():
                self.progress = news
            case Event():
                log_event(news, is_trip_a_warning=True)
            case Farewell(outcome):
                self.farewell = news
                atexit.unregister(self.close)
                if message := getattr(outcome, "message", ""):
                    _log.error("%s", message)
                for number in list(self._unanswered):
                    self._hear(Answer(number, ENDED))
                self._has_ended.set()

    def _start_process(self, launch: Launch) -> None:
        # Threads do the writing and the reading, so that no KeyboardInterrupt can cut a pickle in two.
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._outbox.put(pickle.dumps(launch))
        self._send = lambda request: self._outbox.put(pickle.dumps(request))
        try:
            self.process = start_detached("-m", "phasecool.session.live.host_process")
        except OSError as error:
            raise InstrumentError(f"Cannot start the supervisor's process: {error}.") from None
        self._writer = threading.Thread(target=self._write_requests, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read_news, daemon=True).start()

    def _write_requests(self) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError), self.process.stdin as pipe:
            while request := self._outbox.get():
                pipe.write(request)
                pipe.flush()

    def _read_news(self) -> None:
        assert self.process.stdout
        news: News | None = None
        try:
            with self.process.stdout as pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):  # after a kill
                while not isinstance(news := pickle.load(pipe), Farewell):
                    self._hear(news)
        finally:
            self._outbox.put(b"")
            self._writer.join()
            self.process.wait()
            if not isinstance(news, Farewell):
                death = InstrumentError(
                    f"The supervisor's process died with exit code {self.process.returncode}. "
                    "The loop then turns the drive off by itself, but nothing could confirm that: check the output."
                )
                _log.critical("%s", death)
                news = Farewell(death, float("nan"), History())
            self._hear(news)
