"""A config's ports, claimed and connected for a test that calls them directly."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from phasecool.config import Config, Mode
from phasecool.kernels import flaw_of
from phasecool.ports import Sample
from phasecool.rig import Rig, WallClock, claim, patient, run_coroutine
from phasecool_console.output import on_stop_signals

T = TypeVar("T")

# Far more than any wait here should take, however busy the PC.
PATIENCE_S = 30.0


class Bench:
    """Constructing it opens nothing."""

    now = staticmethod(WallClock.now)

    def __init__(self, config: Config) -> None:
        self.config, self.rig = config, Rig(patient(config), WallClock())

    def run(self, test: Callable[["Bench"], Awaitable[T]]) -> T:
        """Connect, test, and turn the drive off. A signal to stop becomes a KeyboardInterrupt."""
        with claim(self.rig):
            try:
                return run_coroutine(self._run(test))
            except asyncio.CancelledError:
                raise KeyboardInterrupt from None

    async def read_after(self, mode: Mode, time_s: float) -> Sample:
        """The first sample with no flaw that was taken after a time."""
        await asyncio.sleep(time_s - self.now())
        while True:
            sample = await self.rig.demodulating(mode).driver.demodulator(mode).read()
            assert isinstance(sample, Sample)
            assert sample.time_s <= self.now(), "a sample is from the future: its time must be on Setup.clock"
            if sample.time_s > time_s and not flaw_of(sample.flags, complex(sample.x_v, sample.y_v)):
                return sample
            assert self.now() < time_s + PATIENCE_S, f"no fresh, unflagged sample came: the last was {sample}"
            await asyncio.sleep(0.001)

    async def write(self, mode: Mode, phase_rad: float, amplitude_v: float) -> None:
        """As in the loop, 0 V means off."""
        connection = self.rig.driving(mode)
        assert connection
        connection.may_be_driving.add(mode.name)
        generator = connection.driver.generator(mode)
        await (generator.write(phase_rad, amplitude_v) if amplitude_v else generator.off())

    async def _run(self, test: Callable[["Bench"], Awaitable[T]]) -> T:
        task, events = asyncio.current_task(), asyncio.get_running_loop()
        assert task
        with on_stop_signals(lambda: events.call_soon_threadsafe(task.cancel)):
            try:
                await self.rig.connect()
                for mode in self.config.modes:
                    await self.read_after(mode, self.now())
                return await test(self)
            finally:
                assert not await self.rig.shut_down(), "THE DRIVE MAY STILL BE ON. Switch it off by hand."
