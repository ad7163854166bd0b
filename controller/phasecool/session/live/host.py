"""The far end of a `Run`: a supervisor that answers its requests, in this process or in one of its own."""

import contextlib
import os
import queue
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from typing import Any, NamedTuple

from phasecool.analysis import Result, as_events
from phasecool.config import Config
from phasecool.errors import InputError
from phasecool.kernels import State, has_come
from phasecool.runner import Event
from phasecool.session.job import Script
from phasecool.session.live.conductor import CLOSED, Conductor
from phasecool.session.live.history import History
from phasecool.session.live.reheat import Reheat
from phasecool.session.live.scan import Scan
from phasecool.session.live.sequence import Sequence, until_obeyed
from phasecool.session.steering import Steering
from phasecool.session.supervisor import STEERED, Supervisor

_SOURCE = "Python"
_NEWS_S = 0.05
_SEQUENCES: dict[str, Callable[..., Sequence]] = {"reheat": Reheat, "scan": Scan}


@dataclass(frozen=True)
class Launch:
    """`listen` is the dashboard's address, or None for no dashboard."""

    config: Config
    dry_run: bool
    record: str | os.PathLike[str] | None
    listen: str | None


class Request(NamedTuple):
    """`Host` has a method `_on_<name>` for each."""

    number: int
    name: str
    arguments: tuple[Any, ...] = ()


class Answer(NamedTuple):
    """What a request returned or raised."""

    number: int
    outcome: Any


class Progress(NamedTuple):
    step: str
    share: float


class Farewell(NamedTuple):
    """The last news of a run. A request that has no answer by then never gets one."""

    outcome: Result | Exception
    time_s: float
    history: History


class Standing(NamedTuple):
    """The properties of `Run` that have these names."""

    time_s: float
    status: str
    state: str
    message: str


News = Answer | Progress | Event | Farewell


def check_sequence(config: Config, dry_run: bool, name: str, arguments: dict[str, Any]) -> None:
    """Raise the InputError that a new run would give for a reheat or a scan, without touching an instrument."""
    _SEQUENCES[name](Steering(Supervisor(config, dry_run=dry_run, steerable=True)), **arguments)


class Host:
    """`serve` does the work, in the thread that calls it. `take` is for any thread, and `tell` must never block."""

    def __init__(self, launch: Launch, tell: Callable[[News], None]) -> None:
        self._launch, self._tell = launch, tell
        self._chores: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._history, self._time_s, self._event_count = History(), 0.0, 0
        self._sequence: Sequence | None = None
        self._url: str | None = None

    def take(self, request: Request) -> None:
        self._chores.put(lambda: self._obey(request))

    def serve(self) -> None:
        """Run until the run has ended."""
        try:
            outcome: Result | Exception = self._run()
        except Exception as error:
            outcome = error
        self._tell(Farewell(outcome, self._time_s, self._history))

    def _run(self) -> Result:
        launch, is_watched = self._launch, self._launch.listen is not None
        supervisor = self._supervisor = Supervisor(
            launch.config, dry_run=launch.dry_run, steerable=True, real_time=is_watched, record=launch.record
        )
        self._steering, self._conductor = Steering(supervisor), Conductor(supervisor)
        supervisor.on_rows.append(self._history.add)
        mqtt = launch.config.mqtt if supervisor.is_real_time and not launch.dry_run else None
        if launch.config.mqtt and not mqtt:
            supervisor.logbook.warnings.append("A dry run or a replay opens no connection, so there is no MQTT.")
        with contextlib.ExitStack() as stack:
            if mqtt or is_watched:
                # The controller does not import the console.
                observed = entry_points(group="phasecool.observers")["remote"].load()
                self._url = stack.enter_context(observed(supervisor, mqtt, launch.listen, steering=self._steering))
            else:
                stack.enter_context(supervisor)
            stack.callback(self._conductor.finish)
            while not supervisor.wait(0):
                self._do_chore(_NEWS_S)
            self._conductor.close()
            while not self._chores.empty():
                self._do_chore(0)
            self._pass_on_news()
        self._time_s = supervisor.time_s
        return supervisor.result

    def _do_chore(self, wait_s: float) -> None:
        with contextlib.suppress(queue.Empty):
            self._chores.get(timeout=wait_s)()
        self._pass_on_news()

    def _pass_on_news(self) -> None:
        events, self._event_count = self._supervisor.logbook.events_after(self._event_count)
        for event in events:
            if event.message != STEERED:  # no news to whoever did the steering
                self._tell(event)
        if sequence := self._sequence:
            self._tell(Progress(sequence.name, sequence.share))

    def _obey(self, request: Request) -> None:
        try:
            getattr(self, f"_on_{request.name}")(request.number, *request.arguments)
        except Exception as error:
            self._answer(request.number, error)

    def _answer(self, number: int, outcome: Any) -> None:
        self._pass_on_news()
        self._tell(Answer(number, outcome))

    def _follow(self, number: int, script: Script[Any]) -> None:
        def on_end(outcome: Any) -> None:
            if outcome is not CLOSED:
                self._chores.put(lambda: self._answer(number, outcome))

        self._conductor.add(number, script, on_end)

    def _answer_once_obeyed(self, number: int, obeyed: Future[float] | None) -> None:
        self._follow(number, until_obeyed(self._supervisor, obeyed))

    def _on_begin(self, number: int) -> None:
        def first_tick() -> Script[str | None]:
            while not len(self._supervisor.latest_rows):
                yield self._supervisor.config.loop.nominal_interval_s
            return self._url

        self._follow(number, first_tick())

    def _on_finish(self, number: int) -> None:
        if self._sequence:  # so that its result reaches the record
            self._is_last_sequence = True
            self._conductor.cancel(self._sequence_number)
        else:
            self._conductor.finish()

    def _on_terminate(self, number: int) -> None:
        self._supervisor.exit_if_shutting_down()
        self._on_finish(number)

    def _on_cancel(self, number: int) -> None:
        self._conductor.cancel(number)

    def _on_wait(self, number: int, span_s: float, until_s: float) -> None:
        def wait() -> Script[None]:
            end_s = min(self._supervisor.time_s + span_s, until_s)
            while not has_come(end_s, self._supervisor.time_s):
                yield end_s

        self._follow(number, wait())

    def _on_set(self, number: int, values: dict[str, Any]) -> None:
        places_of = self._steering.settings.places_of
        by_place = {place: value for key, value in values.items() for place in places_of(key)}
        self._answer_once_obeyed(number, self._steering.change(by_place, _SOURCE)[1])

    def _on_drive_off(self, number: int) -> None:
        self._answer_once_obeyed(number, self._steering.stop(_SOURCE))

    def _on_drive_on(self, number: int) -> None:
        self._answer_once_obeyed(number, self._steering.start(_SOURCE))

    def _on_reset(self, number: int) -> None:
        self._answer_once_obeyed(number, self._steering.reset(_SOURCE))

    def _on_log(self, number: int, name: str, value: float) -> None:
        self._steering.log(name, value)
        self._answer(number, None)

    def _on_recent(self, number: int, span_s: float) -> None:
        self._answer(number, self._history.covering(span_s))

    def _on_standing(self, number: int) -> None:
        status, message = ("tripped", self._steering.trip) if self._steering.is_tripped else ("running", "")
        state = State(self._supervisor.latest_rows[-1]["state"].max()).name.lower()
        self._answer(number, Standing(self._supervisor.time_s, status, state, message))

    def _on_sequence(self, number: int, name: str, *arguments: Any) -> None:
        if self._sequence:
            raise InputError(f"A {self._sequence.name} is under way. Wait for its end.")
        sequence = _SEQUENCES[name](self._steering, *arguments)
        self._sequence, self._sequence_number, self._is_last_sequence = sequence, number, False
        self._conductor.add(
            number, sequence.script(), lambda outcome: self._chores.put(lambda: self._conclude(sequence, outcome))
        )

    def _conclude(self, sequence: Sequence, outcome: Any) -> None:
        supervisor, self._sequence = self._supervisor, None
        if not isinstance(outcome, Exception):
            outcome = sequence.result()
            if supervisor.wait(0) and outcome.status != "completed":
                status = "failed" if supervisor.result.status == "failed" else outcome.status
                outcome = replace(outcome, status=status, message=f"The run ended. {supervisor.result.message}".strip())
            for event in as_events(outcome, supervisor.time_s):
                self._steering.note(event)
        self._answer(self._sequence_number, outcome)
        if self._is_last_sequence:
            self._conductor.finish()
