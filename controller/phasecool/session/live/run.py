"""`phasecool.start`, and the `Run` that it returns. docs/measuring.md shows them in use."""

import asyncio
import contextlib
import itertools
import math
import os
from collections.abc import Generator, Iterable, Mapping
from concurrent import futures
from typing import Any, Self, TypeVar

import numpy as np

from phasecool.analysis import Array, Measurement, ReheatResult, Result, ScanResult
from phasecool.config import Config, ConfigSource
from phasecool.errors import InputError, InstrumentError
from phasecool.rig import load_config
from phasecool.session.live.history import recent_columns
from phasecool.session.live.host import Launch, Standing
from phasecool.session.live.line import ENDED, POLL_S, Line
from phasecool.session.live.scan import MOST_VALUES
from phasecool.session.live.sequence import seconds
from phasecool.session.progress import OnProgress, progress_line
from phasecool.showing import Printed, Sheet, remarks

_T = TypeVar("_T")
_Call = Generator[futures.Future[Any], None, _T]
"""A method's work, shared by its blocking and its awaitable form. It yields the future that it is waiting for."""
_ANY_FREE_PORT = "0"


def start(
    config: ConfigSource,
    *,
    dry_run: bool = False,
    record: str | os.PathLike[str] | None = None,
    dashboard: bool = False,
    listen: str | None = None,
) -> "Run":
    """Start cooling, and return once the loop ticks. Raises InputError and InstrumentError.

    The run goes on until `close`, the end of a `with` block or the end of this process, past `loop.duration_s`.
    It serves MQTT if the config has `[mqtt]`, and with `dashboard` a live page at `dashboard_url`.
    """
    return _finished(_start(config, dry_run, record, dashboard, listen))


async def start_async(
    config: ConfigSource,
    *,
    dry_run: bool = False,
    record: str | os.PathLike[str] | None = None,
    dashboard: bool = False,
    listen: str | None = None,
) -> "Run":
    """`start` as a coroutine."""
    return await _awaited(_start(config, dry_run, record, dashboard, listen))


def _start(
    source: ConfigSource, dry_run: bool, record: str | os.PathLike[str] | None, dashboard: bool, listen: str | None
) -> "_Call[Run]":
    if listen is not None and not dashboard:
        raise InputError("listen is the dashboard's address. Add dashboard=True.")
    config = load_config(source)
    address = str(_ANY_FREE_PORT if listen is None else listen) if dashboard else None
    endless = load_config(config, {"loop.duration_s": None})
    run = Run(config, Line(Launch(endless, dry_run, None if record is None else os.fspath(record), address)))
    try:
        run.dashboard_url = yield from run._ask("begin")
        run._line.close_at_exit()
    except BaseException:
        run.close()
        raise
    return run


class Run(Printed):
    """A run under way. Each method that waits for the loop has an awaitable form, whose name ends in `_async`.

    Bad input raises InputError and changes nothing. A trip does not raise: it is the `status` until a `reset`.
    """

    def __init__(self, config: Config, line: Line) -> None:
        self._config, self._line = config, line
        self.dashboard_url: str | None = None
        self.measurements: list[Measurement] = []
        """The result of each reheat and scan, also of one that was interrupted."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close_async()

    @property
    def time_s(self) -> float:
        """The run's clock."""
        return self._standing().time_s

    @property
    def status(self) -> str:
        """`running`, or `tripped` until a reset. Once the run has ended, the result's."""
        return self._standing().status

    @property
    def state(self) -> str:
        """The guard's state: `off`, `cooling`, `holding` or `tripped`. If the modes differ, the last in that list."""
        return self._standing().state

    @property
    def message(self) -> str:
        """The cause of a trip or a failure."""
        return self._standing().message

    @property
    def result(self) -> Result:
        """What `phasecool.run` returns, once the run has ended."""
        if not self._line.farewell:
            raise InputError("The run has no result until it has ended. Call close(), or see recent().")
        if isinstance(outcome := self._line.farewell.outcome, Exception):
            raise outcome
        return outcome

    def wait(self, seconds: float | None = None) -> None:
        """Let so much time pass on the run's clock. An interrupt leaves the cooling on.

        With no time, it waits until `loop.duration_s`, or if there is none until the run ends.
        """
        _finished(self._wait(seconds))

    def set(self, values: Mapping[str, Any]) -> float:
        """Change live settings together, by the keys of `--set`. Returns the time at which that took effect."""
        return _finished(self._set(values))

    def drive_off(self) -> float:
        """Turn every drive off, and go on measuring. Returns the time at which that took effect."""
        return float(_finished(self._ask("drive_off")))

    def drive_on(self) -> float:
        """Cool again. Returns the time at which that took effect."""
        return float(_finished(self._ask("drive_on")))

    def reset(self) -> float:
        """Clear a trip. The drive stays off until `drive_on`."""
        return float(_finished(self._ask("reset")))

    def recent(self, seconds: float) -> dict[str, Array]:
        """The last so many seconds, shaped as `Record.read` gives them. It also works once the run has ended."""
        span_s = _span_s(seconds)
        if (batches := _finished(self._outcome("recent", span_s))) is ENDED:
            assert self._line.farewell
            batches = self._line.farewell.history.covering(span_s)
        return recent_columns(batches, span_s, self._config)

    def log(self, name: str, value: float) -> None:
        """Put one of the lab's own values, such as a pressure, into the record."""
        _finished(self._ask("log", _plain(name), _plain(value)))

    def reheat(
        self,
        off_s: float,
        on_s: float,
        repeats: int,
        *,
        max_temperature_k: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> ReheatResult:
        """Measure the heating rate: turn the drive off for `off_s` and on for `on_s`, so many times.

        A release ends early once a mode passes `max_temperature_k`. Left out, that is a tenth of its bath's.
        """
        return _finished(self._reheat(on_progress, off_s, on_s, repeats, max_temperature_k))

    def scan(
        self,
        key: str,
        values: Iterable[Any],
        dwell_s: float,
        *,
        settle_s: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> ScanResult:
        """Measure the temperature for `dwell_s` at each value of a live key, and put the key back.

        Each point first waits for `settle_s`. Left out, it waits until the energy has stopped falling, and 4/Γ more.
        """
        return _finished(self._scan(on_progress, key, values, dwell_s, settle_s))

    def close(self) -> None:
        """End the run, and return with the drive off and the record closed."""
        self._line.close()

    async def wait_async(self, seconds: float | None = None) -> None:
        await _awaited(self._wait(seconds))

    async def set_async(self, values: Mapping[str, Any]) -> float:
        return await _awaited(self._set(values))

    async def drive_off_async(self) -> float:
        return float(await _awaited(self._ask("drive_off")))

    async def drive_on_async(self) -> float:
        return float(await _awaited(self._ask("drive_on")))

    async def reset_async(self) -> float:
        return float(await _awaited(self._ask("reset")))

    async def reheat_async(
        self,
        off_s: float,
        on_s: float,
        repeats: int,
        *,
        max_temperature_k: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> ReheatResult:
        return await _awaited(self._reheat(on_progress, off_s, on_s, repeats, max_temperature_k))

    async def scan_async(
        self,
        key: str,
        values: Iterable[Any],
        dwell_s: float,
        *,
        settle_s: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> ScanResult:
        return await _awaited(self._scan(on_progress, key, values, dwell_s, settle_s))

    async def close_async(self) -> None:
        try:
            self._line.finish()
            while not self._line.farewell:
                await asyncio.sleep(POLL_S / 5)
        finally:  # a cancellation goes on once the drive is off
            self.close()

    def _wait(self, span_s: float | None) -> _Call[None]:
        had_ended = bool(self._line.farewell)
        limits_s = (
            (math.inf, self._config.loop.duration_s or math.inf) if span_s is None else (_span_s(span_s), math.inf)
        )
        outcome = yield from self._outcome("wait", *limits_s)
        if outcome is ENDED and ((had_ended and span_s is not None) or self.result.status == "failed"):
            raise self._why_ended()

    def _set(self, values: Mapping[str, Any]) -> _Call[float]:
        if not isinstance(values, Mapping):
            raise InputError('set takes a dict, such as {"mode.cooling_rate_per_s": 50}.')
        return float((yield from self._ask("set", {str(key): _plain(value) for key, value in values.items()})))

    def _reheat(self, on_progress: OnProgress | None, *arguments: Any) -> _Call[ReheatResult]:
        result: ReheatResult = yield from self._measure(on_progress, "reheat", *map(_plain, arguments))
        return result

    def _scan(self, on_progress: OnProgress | None, key: str, values: Any, *times_s: Any) -> _Call[ScanResult]:
        if isinstance(values, str) or not np.iterable(values):
            raise InputError("A scan takes a list of values, such as [-40, 0, 40].")
        arguments = str(key), [*map(_plain, itertools.islice(values, MOST_VALUES + 1))], *map(_plain, times_s)
        result: ScanResult = yield from self._measure(on_progress, "scan", *arguments)
        return result

    def _measure(self, on_progress: OnProgress | None, name: str, *arguments: Any) -> _Call[Any]:
        number, future = self._line.ask("sequence", name, *arguments)
        try:
            with progress_line(on_progress) as show:
                while not future.done():
                    yield future
                    show(name, self._line.progress.share if self._line.progress.step == name else 0.0)
        finally:
            if not future.done():
                self._line.cancel(number)
            if isinstance(future.result(), Measurement):
                self.measurements.append(future.result())
        return self._value(future.result())

    def _outcome(self, name: str, *arguments: Any) -> _Call[Any]:
        """The answer to a request, or ENDED."""
        number, future = self._line.ask(name, *arguments)
        try:
            while not future.done():
                yield future
        finally:
            if not future.done():
                self._line.cancel(number)
        return ENDED if future.result() is ENDED else self._value(future.result())

    def _ask(self, name: str, *arguments: Any) -> _Call[Any]:
        return self._value((yield from self._outcome(name, *arguments)))

    def _value(self, outcome: Any) -> Any:
        if outcome is ENDED:
            raise self._why_ended()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _why_ended(self) -> Exception:
        if self.result.status == "failed":
            return InstrumentError(self.result.message)
        return InputError("The run has ended. Start another.")

    def _standing(self) -> Standing:
        if (standing := _finished(self._outcome("standing"))) is not ENDED:
            return Standing(*standing)
        farewell = self._line.farewell
        assert farewell
        if isinstance(outcome := farewell.outcome, Exception):
            return Standing(farewell.time_s, "failed", "off", str(outcome))
        state = "tripped" if outcome.status == "tripped" else "off"
        return Standing(farewell.time_s, outcome.status, state, outcome.message)

    def _sheet(self) -> Sheet:
        now, names = self._standing(), ", ".join(mode.name for mode in self._config.modes)
        rows = [["status", "guard", "time"], [now.status, now.state, f"{now.time_s:.3f} s"]]
        page = [f"Dashboard: {self.dashboard_url}"] if self.dashboard_url and not self._line.farewell else []
        return Sheet(f"A live run of {names}.", rows, remarks(now.message, []) + page)


def _finished(call: _Call[_T]) -> _T:
    with contextlib.closing(call):
        try:
            while True:
                futures.wait([next(call)], POLL_S)  # Windows delivers no Ctrl-C during an endless wait
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]


async def _awaited(call: _Call[_T]) -> _T:
    with contextlib.closing(call):
        try:
            future = next(call)
            wrapped = asyncio.wrap_future(future)
            while True:
                await asyncio.wait([wrapped], timeout=POLL_S)
                next(call)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]


def _span_s(value: Any) -> float:
    return seconds("wait or recent", _plain(value), 0)


def _plain(value: Any) -> Any:
    """Only built-in values go to the host, which cannot import what a notebook has defined."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise InputError(f"Give a plain number or text, not a {type(value).__name__}.")
