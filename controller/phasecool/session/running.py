"""Running a config from Python."""

import asyncio
import logging
import math
import os
from collections.abc import Iterator

from phasecool.analysis import Result
from phasecool.config import ConfigSource
from phasecool.errors import InstrumentError
from phasecool.kernels import State
from phasecool.rig import load_config
from phasecool.runner import Event
from phasecool.session.progress import OnProgress, progress_line
from phasecool.session.supervisor import Supervisor

_log = logging.getLogger("phasecool")
_LEVELS = {"warning": logging.WARNING, "alarm": logging.CRITICAL}
_POLL_S = 0.05


def run(config: ConfigSource, *, dry_run: bool = False, record: str | os.PathLike[str] | None = None) -> Result:
    """Cool for `loop.duration_s`, and return with the drive off. It works in a notebook.

    Ctrl-C is how a run with no duration ends. With a duration, KeyboardInterrupt goes on once the drive is off.

    `dry_run` puts the simulated plant in place of every instrument, on a virtual clock. `record` is an HDF5 file
    to create. Bad input raises InputError; a trip or an instrument's failure is the result's `status`.
    Events go to the `phasecool` logger.
    """
    supervisor = _supervisor(config, dry_run, record)
    try:
        with supervisor:
            for _ in _log_until_ended(supervisor):
                supervisor.wait(_POLL_S)
    except KeyboardInterrupt:
        if not supervisor.wait(0):
            raise
        if supervisor.config.loop.duration_s:
            _logged(supervisor.result)
            raise  # or a script's next run would turn the drive on again
    return _logged(supervisor.result)


async def run_async(
    config: ConfigSource, *, dry_run: bool = False, record: str | os.PathLike[str] | None = None
) -> Result:
    """`run` as a coroutine. Cancelling it turns the drive off before the cancellation goes on."""
    with _supervisor(config, dry_run, record) as supervisor:
        try:
            for _ in _log_until_ended(supervisor):
                await asyncio.sleep(_POLL_S)
        except asyncio.CancelledError:
            supervisor.finish()
            while not supervisor.wait(0):
                await asyncio.sleep(_POLL_S)
            _logged(supervisor.result)
            raise
    return _logged(supervisor.result)


def run_to_end(supervisor: Supervisor, on_progress: OnProgress | None = None) -> None:
    """Enter a supervisor whose job ends by itself, and wait.

    An interruption goes on once the drive is off. If that cannot be confirmed, InstrumentError takes its place.
    """
    duration_s = supervisor.config.loop.duration_s or math.inf
    try:
        with progress_line(on_progress) as show, supervisor:
            for _ in _log_until_ended(supervisor):
                show(supervisor.job.activity, min(supervisor.time_s / duration_s, 1.0))
                supervisor.wait(_POLL_S)
    except BaseException:
        if supervisor.wait(0) and not supervisor.result.drive_confirmed_off:
            raise InstrumentError(supervisor.result.message) from None
        raise


def _supervisor(config: ConfigSource, dry_run: bool, record: str | os.PathLike[str] | None) -> Supervisor:
    supervisor = Supervisor(load_config(config), dry_run=dry_run, record=record)
    if supervisor.config.mqtt and not dry_run:
        supervisor.logbook.warnings.append(
            "phasecool.run does not serve [mqtt], so this run publishes nothing and takes no stop. Use phasecool.start."
        )
    return supervisor


def _log_until_ended(supervisor: Supervisor) -> Iterator[None]:
    """Yields whenever the caller should wait a little."""
    count = 0
    while True:
        has_ended = supervisor.wait(0)
        events, count = supervisor.logbook.events_after(count)
        for event in events:
            log_event(event)
        if has_ended:
            return
        yield


def log_event(event: Event, *, is_trip_a_warning: bool = False) -> None:
    """Pass an event to the `phasecool` logger. A trip that ends a run is told with its result instead."""
    is_warning = is_trip_a_warning and event.state == State.TRIPPED
    _log.log(_LEVELS.get("warning" if is_warning else event.kind, logging.INFO), "%s", event)


def _logged(result: Result) -> Result:
    if result.message:
        _log.error("%s", result.message)
    return result
