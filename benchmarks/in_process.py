"""A run whose asyncio loop is in this process, on a clock of the caller's choice."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from unittest import mock

import numpy as np

from phasecool import Config, Result
from phasecool.kernels import Structs
from phasecool.ports import Clock
from phasecool.runner import LocalRunner
from phasecool.session import Supervisor
from phasecool.session.setting_up import listening
from phasecool_drivers.redpitaya import shot
from phasecool_drivers.redpitaya.client import RegisterClient

_PATIENCE_S = 60.0


def run_here(config: Config, clock: Clock, on_ready: Callable[[], object] = lambda: None) -> tuple[Result, Structs]:
    """The result, and the rows shaped (ticks, modes). `on_ready` is called just before the first tick."""

    def script():
        on_ready()
        yield from ()

    supervisor = Supervisor(config, runner=lambda plan, _: LocalRunner(plan, clock))
    batches = [supervisor.latest_rows]
    supervisor.on_rows.append(batches.append)
    supervisor.follow(script())
    with supervisor:
        supervisor.wait()
    return supervisor.result, np.concatenate(batches)


@contextlib.contextmanager
def keeping(clock: Clock) -> Iterator[None]:
    """Meanwhile every setup, check, calibration and run of this process has its loop here, and keeps this clock."""

    async def sleep(span_s: float) -> None:
        await clock.sleep_until(clock.now() + span_s)

    open_client = RegisterClient.open  # its socket waits by the wall clock, however little time passes on this one
    runner = (lambda plan, _: LocalRunner(plan, clock), False)
    with (
        mock.patch("phasecool.session.supervisor.choose_runner", lambda *_, **__: runner),
        mock.patch("phasecool.runner.channel.time", SimpleNamespace(monotonic=clock.now)),  # for its repeated offs
        mock.patch.object(RegisterClient, "open", lambda host, port, _: open_client(host, port, _PATIENCE_S)),
        mock.patch.object(listening, "WallClock", lambda: clock),
        mock.patch.object(shot, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": sleep})),
    ):
        yield
