"""The supervisor: it owns a runner, and is all that the record, the display and remote control ever talk to."""

import contextlib
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from phasecool.analysis import Result, describe_state
from phasecool.config import Config
from phasecool.design import LAWS, as_on_instruments, law_of
from phasecool.errors import InputError, InstrumentError, PhasecoolError
from phasecool.kernels import ROW, Cause, State, Structs
from phasecool.rig import Rig, WallClock, claim, rehearsal_of
from phasecool.runner import (
    SUPERVISOR_LEVEL,
    Batch,
    Configure,
    Connected,
    Ended,
    Event,
    EventKind,
    Message,
    Notice,
    Obeyed,
    Order,
    Plan,
    StateChanged,
    failure,
    heeding_notices,
    keeping_awake,
)
from phasecool.session.job import Job, Script
from phasecool.session.logbook import Logbook
from phasecool.session.runners import RunnerFactory, choose_runner
from phasecool.stop_signals import is_shutting_down

STEERED = "The run was stopped or changed on the way, and its means mix that. A report gives each period."
_POLL_S = 0.05
_FAILED = 3  # as an exit status


class Supervisor:
    """One run, in a thread of its own while it is entered. Every method may be called from any thread."""

    def __init__(
        self,
        config: Config,
        job: Job | None = None,
        *,
        dry_run: bool = False,
        steerable: bool = False,
        real_time: bool = False,
        record: str | os.PathLike[str] | None = None,
        runner: RunnerFactory | None = None,
    ) -> None:
        """Raises InputError, and opens nothing.

        In a `steerable` run a trip waits for a reset, and the law may change. `real_time` paces a dry run by the wall
        clock. `runner` replaces the usual choice, for tests and benchmarks.
        """
        config, warnings = rehearsal_of(config) if dry_run else (config, [])
        self.config, self.job, self.dry_run, self.steerable = config, job or Job(), dry_run, steerable
        self.rig = Rig(config, WallClock(), dry_run=dry_run)
        """The instruments, never connected from here except to silence them."""
        self.abilities, self.identities = self.rig.abilities(), dict[str, str]()
        """Once the runner has connected, as the instruments really are."""
        self.logbook = Logbook(config, [*warnings, *self.rig.review()])
        self.time_s = 0.0
        """The run's clock, as far as its rows have come."""
        self.latest_rows: Structs = np.zeros((0, len(config.modes)), ROW)
        self.on_rows: list[Callable[[Structs], None]] = []
        """Called in the supervisor's thread with each batch of ticks, shaped (ticks, modes). They must be quick."""
        self.on_trip: list[Callable[[], None]] = []
        usual, self.is_real_time = choose_runner(config, dry_run=dry_run, real_time=real_time)
        interval_s = config.loop.interval_s if self.is_real_time else config.loop.nominal_interval_s
        laws = [*LAWS.values()] if steerable else [law_of(config)] * self.job.is_cooling
        is_timing = self.job.times_instruments
        plan = Plan(
            config, interval_s * (not is_timing), tuple(law.kernel for law in laws), dry_run, not steerable, is_timing
        )
        self.runner = (runner or usual)(plan, self.rig)
        self._record_path = record
        self._waiting_configs: dict[Future[float], tuple[Config, float]] = {}
        self._numbers, self._unanswered = itertools.count(), dict[int, Future[float]]()
        self._new_scripts: deque[Script[None]] = deque()
        self._scripts: dict[Script[None], float] = {}
        self._trip, self._was_steered = "", False
        self._ending: Ended | None = None
        self._script_failure: Ended | None = None
        self._outcome: Result | BaseException | None = None
        self._lock, self._has_ended = threading.RLock(), threading.Event()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            if self.is_real_time:
                resources.enter_context(heeding_notices(self._heed, SUPERVISOR_LEVEL))
            try:
                resources.enter_context(claim(self.rig))
                self.logbook.open(self._record_path, dry_run=self.dry_run, is_real_time=self.is_real_time)
                self.runner.start()
                resources.callback(self.runner.close)
            except InstrumentError as error:
                self._ending = failure(error)
            thread = threading.Thread(target=self._supervise, args=(resources.pop_all(),), daemon=True)
        thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.finish()
        while not self._has_ended.is_set():
            with contextlib.suppress(KeyboardInterrupt):  # the drive is being turned off; that is not skipped
                self.wait()

    def order(self, order: Order, events: Sequence[Event] = ()) -> Future[float]:
        """Pass an order on. The future gives the start of the tick that obeyed it, which is also the events' time.

        It is cancelled if the run ends first.
        """
        obeyed: Future[float] = Future()

        def log(_: Future[float]) -> None:
            for event in () if obeyed.cancelled() else events:
                self.logbook.add_event(replace(event, time_s=obeyed.result()))
                self._was_steered |= obeyed.result() > 0

        obeyed.add_done_callback(log)
        with self._lock:
            if self._ending:
                obeyed.cancel()
            else:
                self._unanswered[number := next(self._numbers)] = obeyed
                self.runner.send(number, order)
        return obeyed

    def configure(self, config: Config, events: Sequence[Event] = (), at_s: float = -math.inf) -> Future[float]:
        """Order other settings, which must have been checked as a safe change. `config` follows once they hold."""

        def adopt(obeyed: Future[float]) -> None:
            with self._lock:
                del self._waiting_configs[obeyed]
                self.config = self.config if obeyed.cancelled() else config

        with self._lock:
            obeyed = self.order(Configure(self.job.coefficients(config, self.abilities), at_s=at_s), events)
            self._waiting_configs[obeyed] = config, at_s
            obeyed.add_done_callback(adopt)
        return obeyed

    def follow(self, script: Script[None]) -> None:
        """Run a script, from the time that the instruments are connected. The run's end closes it."""
        self._new_scripts.append(script)

    def finish(self) -> None:
        """Ask for the run to end, with the drive off. It is safe in a signal handler."""
        self.runner.finish()

    def exit_if_shutting_down(self) -> None:
        """If systemd is ending this process, leave a board that is to keep cooling. Call it before `finish`."""
        if self._outlasts(Notice.SESSION_ENDING) and is_shutting_down():
            os._exit(_FAILED)  # an orderly end would turn its drive off

    def log(self, kind: EventKind, message: str, mode: str = "") -> None:
        """Add an event that belongs to no order."""
        self.logbook.add_event(Event(self.time_s, kind, mode, message))

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether the run has ended, drive off and record closed, within the time."""
        while timeout_s is None and not self._has_ended.wait(_POLL_S):  # Windows lets no Ctrl-C into a wait
            pass
        return self._has_ended.wait(timeout_s)

    @property
    def result(self) -> Result:
        """Once the run has ended. Raises InputError if an instrument or a file showed the config to be wrong."""
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        assert self._outcome is not None, "the run has not ended"
        return self._outcome

    @property
    def filtered_config(self) -> Config:
        """The config to predict with."""
        return as_on_instruments(self.config, self.abilities)

    def _supervise(self, resources: contextlib.ExitStack) -> None:
        try:
            with resources:
                try:
                    if any(each.is_real for each in self.rig.all_connections):
                        resources.enter_context(keeping_awake(partial(self.log, "warning")))
                    while not self._ending:
                        self._take(self.runner.poll(min(self._scripts.values(), default=math.inf)))
                finally:  # after an error here, the runner must still see the drive off
                    self.finish()
                    while not self._ending:
                        messages = self.runner.poll(math.inf).messages
                        self._ending = next((each for each in messages if isinstance(each, Ended)), None)
                    self._let_go()
                self._outcome = self._conclude(self._ending)
        except BaseException as error:
            self._outcome = error
            for alarm in self._ending.alarms if self._ending else ():
                self.log("alarm", alarm)
            if self.logbook.recorder and not isinstance(error, InputError):
                self.logbook.recorder.close("failed", repr(error), self.logbook.summary.ticks)
        finally:
            self._has_ended.set()

    def _outlasts(self, notice: Notice) -> bool:
        is_left_alone = self.config.safety.keep_cooling_without_pc and self.job.is_cooling and not self.dry_run
        return is_left_alone and notice in (Notice.SESSION_ENDING, Notice.SLEEP)

    def _heed(self, notice: Notice) -> bool:
        if self._outlasts(notice):
            return False
        self.log("warning", f"{notice.value}, so the run ends.")
        self.finish()
        return True

    def _take(self, batch: Batch) -> None:
        was_connected, abilities = bool(self.identities), self.abilities
        # The end is noted first, so that an error in what follows cannot lose it.
        self._ending = next((each for each in batch.messages if isinstance(each, Ended)), None)
        for message in batch.messages:
            self._hear(message, batch.rows)
        self.logbook.add_rows(batch.rows, batch.lost_ticks, batch.thinned_ticks)
        self.time_s = max(self.time_s, batch.reached_s)
        if len(batch.rows):
            self.latest_rows = batch.rows
            for listener in self.on_rows:
                listener(batch.rows)
        if self.identities:
            self._step_scripts(batch.rows)
            if not was_connected or self.abilities != abilities:
                self._configure_afresh()

    def _configure_afresh(self) -> None:
        """Work out the coefficients in force, and any that wait for their time, for the instruments as they are."""
        with self._lock:
            for config, at_s in [(self.config, -math.inf), *self._waiting_configs.values()]:
                self.order(Configure(self.job.coefficients(config, self.abilities), at_s=at_s))

    def _hear(self, message: Message, rows: Structs) -> None:
        match message:
            case Event():
                self.logbook.add_event(message)
            case Obeyed(number, time_s):
                with self._lock:
                    obeyed = self._unanswered.pop(number)
                obeyed.set_result(time_s)
            case StateChanged():
                self._note_state(message, rows)
            case Connected(abilities, identities):
                for label, identity in () if self.identities else identities.items():
                    self.log("connection", f"Connected to {label}: {identity}")
                if self.logbook.recorder and not self.identities:
                    self.logbook.recorder.set_low_passes([each.low_pass for each in abilities])
                self.abilities, self.identities = abilities, identities

    def _note_state(self, change: StateChanged, rows: Structs) -> None:
        name, text = self.config.modes[change.mode].name, describe_state(change.state, change.cause)
        if change.cause == Cause.GROWTH:
            before = self.logbook.findings.ticks_until(change.time_s, change.mode, rows)
            text += f". {self.job.explain_growth(self.filtered_config, change.mode, before)}"
        self.logbook.add_event(Event(change.time_s, "state", name, self.job.activity if text == "cooling" else text))
        if change.state == State.TRIPPED and change.cause != Cause.OTHER_MODE:
            self._trip = f"{name} {text}"
            for listener in self.on_trip:
                listener()

    def _step_scripts(self, rows: Structs) -> None:
        for script in list(self._scripts):
            self._step(script, rows)
        while self._new_scripts:
            self._step(self._new_scripts.popleft(), None)

    def _step(self, script: Script[None], rows: Structs | None) -> None:
        try:
            self._scripts[script] = next(script) if rows is None else script.send(rows)
        except (StopIteration, CancelledError):  # or it waited for an order that the run's end has cancelled
            self._scripts.pop(script, None)
        except PhasecoolError as error:
            self._scripts.pop(script, None)
            self._script_failure = failure(error)
            self.finish()

    def _let_go(self) -> None:
        with self._lock:
            unanswered = list(self._unanswered.values())
        for obeyed in unanswered:
            obeyed.cancel()
        for script in self._scripts:
            script.close()

    def _conclude(self, ending: Ended) -> Result:
        if ending.status == "tripped":
            ending = replace(ending, message=self._trip)
        elif self._script_failure and ending.status != "failed":
            ending = replace(self._script_failure, alarms=ending.alarms)
        elif ending.status == "completed" and (cause := self.logbook.why_undriven()):
            ending = replace(ending, status="failed", message=cause)
        config = self.filtered_config
        warnings = self.logbook.findings.warnings(config) + [STEERED] * self._was_steered if self.job.is_cooling else []
        result = self.logbook.close(config, ending, warnings)
        if ending.is_bad_input and not ending.alarms:
            raise InputError(ending.message)
        return result
