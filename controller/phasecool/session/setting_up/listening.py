"""Recording from the instruments. Nothing here can turn a drive on."""

import asyncio
import contextlib
import math
import random
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from phasecool.config import Config, LowPass
from phasecool.errors import InstrumentError
from phasecool.ports import Sample, Shot
from phasecool.rig import Rig, WallClock, claim, load_config, new_event_loop
from phasecool.session.checking import COMPLAINTS

_T = TypeVar("_T")


class Heard(NamedTuple):
    """A demodulator's good readings, as X + iY in RMS volts."""

    times_s: NDArray[np.float64]
    volts: NDArray[np.complex128]
    low_pass: LowPass | None

    @property
    def rms_v(self) -> float:
        return math.sqrt(np.mean(np.abs(self.volts) ** 2))


class Listening(NamedTuple):
    """How long to listen: for at least these readings and this time, at random gaps from `gap_s` to twice that."""

    readings: int
    duration_s: float
    gap_s: float


def record_shots(config: Config, rates_hz: Sequence[float], on_share: Callable[[float], None]) -> list[Shot]:
    """The input of a config's one mode, at each sample rate."""

    async def record() -> list[Shot]:
        (mode,), shots = config.modes, list[Shot]()
        async with _connected(config) as rig:
            for rate_hz in rates_hz:
                on_share(len(shots) / len(rates_hz))
                shots.append(await rig.demodulating(mode).driver.record_input(mode, rate_hz))
        return shots

    return _wait_for(record())


def listen(
    config: Config, references_hz: Sequence[float], plan: Listening, on_share: Callable[[float], None]
) -> list[Heard]:
    """The demodulator of a config's one mode, at each reference."""

    async def record() -> list[Heard]:
        heard: list[Heard] = []

        def on_part(share: float) -> None:
            on_share((len(heard) + share) / len(references_hz))

        while len(heard) < len(references_hz):
            async with _connected(load_config(config, {"mode.frequency_hz": references_hz[len(heard)]})) as rig:
                (mode,) = rig.config.modes
                heard.append(await _read(rig, plan, on_part))
                # A new connection would reset the generator each time.
                while rig.can_recentre(mode) and len(heard) < len(references_hz):
                    for connection in filter(None, (rig.driving(mode), rig.demodulating(mode))):
                        await connection.driver.recentre(mode, references_hz[len(heard)])
                    heard.append(await _read(rig, plan, on_part))
        return heard

    return _wait_for(record())


async def _read(rig: Rig, plan: Listening, on_share: Callable[[float], None]) -> Heard:
    (mode,), samples, gaps = rig.config.modes, list[Sample](), random.Random(0)
    driver, started_s, share = rig.demodulating(mode).driver, rig.clock.now(), 0.0
    while share < 1:
        sent_s = rig.clock.now()
        samples.append(await driver.demodulator(mode).read())
        await rig.clock.sleep_until(sent_s + max(plan.gap_s, rig.clock.now() - sent_s) * gaps.uniform(1, 2))
        share = min(len(samples) / plan.readings, (rig.clock.now() - started_s) / plan.duration_s, 1.0)
        on_share(share)
    good = [each for each in samples if not each.flags & sum(COMPLAINTS) and math.isfinite(each.x_v + each.y_v)]
    if len(good) < len(samples) / 2:
        causes = [text for flag, text in COMPLAINTS.items() if any(each.flags & flag for each in samples)]
        raise InstrumentError(f"Most readings were {causes[0] if causes else 'not numbers. Check the instrument'}.")
    times_s, x_v, y_v, _ = np.array(good).T
    return Heard(times_s, x_v + 1j * y_v, driver.low_pass(mode))


@contextlib.asynccontextmanager
async def _connected(config: Config) -> AsyncIterator[Rig]:
    """Connecting turns the drive off."""
    rig = Rig(config, WallClock())
    with claim(rig):
        try:
            await rig.connect()
            yield rig
        except OSError as error:
            raise InstrumentError(f"Lost an instrument: {error}. Check its cable.") from None
        finally:
            await rig.shut_down()


def _wait_for(work: Coroutine[Any, Any, _T]) -> _T:
    """Run it in a thread, since a notebook has its own event loop. Ctrl-C goes on once the work has disconnected."""
    loop, has_ended = new_event_loop(), threading.Event()
    task = loop.create_task(work)

    def run() -> None:
        with contextlib.suppress(KeyboardInterrupt, SystemExit):  # from `on_progress`; the task's result raises it
            loop.run_until_complete(asyncio.wait([task]))
        has_ended.set()

    threading.Thread(target=run, daemon=True).start()
    try:
        while not has_ended.wait(0.05):
            pass
    except KeyboardInterrupt:
        loop.call_soon_threadsafe(task.cancel)
        has_ended.wait()
        raise
    finally:
        if has_ended.is_set():
            loop.close()
    return task.result()
