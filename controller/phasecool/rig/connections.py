"""A config's instruments: one connection each, kept up, and left silent."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal

from phasecool.config import SIMULATOR, VIRTUAL_DRIVERS, Config, Mode, MonitoredMode
from phasecool.design import Abilities, as_on_instruments, review_config
from phasecool.errors import InstrumentError, PhasecoolError
from phasecool.ports import Clock, Datasheet, Driver, Setup
from phasecool.rig.registry import find_driver

Report = Callable[[Literal["connection", "alarm"], str], None]

_FIRST_RETRY_S = 0.02
_LONGEST_RETRY_S = 1.0
_CLOSE_TIMEOUT_S = 2.0
SILENCING_S = 3.0
# Of the time between an interval and the timeout. The rest is for the requests before the one that fails.
_REQUEST_SHARE = 0.6


class Connection:
    """One instrument. `is_up` is false from an error until it has been set up again."""

    def __init__(self, driver_name: str, driver: Driver) -> None:
        self.driver = driver
        self.is_real = driver_name not in VIRTUAL_DRIVERS
        self.label = f"{driver_name} at {driver.setup.address}" if driver.setup.address else driver_name
        self.identity = ""
        self.is_up = False
        self.may_be_driving: set[str] = set()
        """The modes whose tones are not known to be off."""
        self._lost_s = 0.0
        self.failure: InstrumentError | None = None
        """Set when reconnecting has been given up."""
        self.on_connect: list[Callable[[], None]] = []
        self._reconnecting: asyncio.Task[None] | None = None

    @property
    def needs_watchdog(self) -> bool:
        """Whether a drive would stay on if the loop died."""
        return self.is_real and bool(self.driver.setup.driven) and not self.driver.has_timer

    @property
    def down_for_s(self) -> float:
        return 0.0 if self.is_up else self.driver.setup.clock.now() - self._lost_s

    async def connect(self) -> None:
        """Set the instrument up with its drive off."""
        try:
            async with asyncio.timeout(self.driver.connect_timeout_s):
                self.identity = await self.driver.connect()
        except OSError as error:
            reason = str(error) or "no answer"
            raise InstrumentError(f"Cannot reach {self.label}: {reason}. Check the address and cable.") from None
        self.may_be_driving.clear()
        for callback in self.on_connect:
            callback()
        self.is_up = True

    def reconnect(self, error: Exception, report: Report, on_giving_up: Callable[[], None]) -> None:
        """Start to get the instrument back, while the loop goes on."""
        if self.is_up:
            self.is_up, self._lost_s = False, self.driver.setup.clock.now()
            report("connection", f"Lost {self.label}: {error}")
            self._reconnecting = asyncio.create_task(self._retry(report, on_giving_up))

    async def shut_down(self) -> str | None:
        """Turn the drive off and let go. Returns an alarm if the drive cannot be confirmed off."""
        if self._reconnecting:
            self._reconnecting.cancel()
            await asyncio.wait([self._reconnecting])
        if self.is_up:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(SILENCING_S):
                    for mode in self.driver.setup.driven:
                        await self.driver.generator(mode).off()
                self.may_be_driving.clear()
        self.is_up = False
        await self._close()
        return await self.silence() if self.may_be_driving else None

    async def silence(self) -> str | None:
        """Turn the drive off over a new connection. Returns an alarm unless the instrument has confirmed that."""
        if not (self.is_real and self.driver.setup.driven):
            return None
        # While a timer is still running out, there is no hurry to raise the alarm.
        timer_s = min(self.driver.setup.config.timeout_s, self.driver.connect_timeout_s) * self.driver.has_timer
        reason, give_up_s = "no answer", time.monotonic() + max(SILENCING_S, timer_s)
        while time.monotonic() < give_up_s:
            try:
                async with asyncio.timeout(self.driver.connect_timeout_s if self.driver.has_timer else SILENCING_S):
                    await self.driver.silence()
                return None
            except Exception as error:
                reason = str(error) or reason
                await asyncio.sleep(_FIRST_RETRY_S)
        if self.driver.has_timer:
            reason += (
                f" Its own timer should end the tone {self.driver.setup.config.timeout_s:.3g} s after the last write."
            )
        return self._alarm(reason)

    async def _retry(self, report: Report, on_giving_up: Callable[[], None]) -> None:
        give_up_s = time.monotonic() + self.driver.setup.config.safety.reconnect_for_s
        wait_s, has_warned = _FIRST_RETRY_S, False
        while True:
            try:
                await self._close()
                await self.connect()
                all_clear = " Its drive is under control again." if has_warned else ""
                report("connection", f"Reconnected to {self.label}, and set it up again.{all_clear}")
                return
            except Exception as error:
                reason = str(error) if isinstance(error, PhasecoolError) else repr(error)
            if self.may_be_driving and self.needs_watchdog and not has_warned:
                report("alarm", self._alarm(reason))
                has_warned = True
            if time.monotonic() >= give_up_s:
                self.failure = InstrumentError(f"Lost {self.label}, and gave up reconnecting. {reason}")
                on_giving_up()
                return
            await asyncio.sleep(wait_s)
            # A drive that may be on is worth more frequent tries than an idle instrument.
            wait_s = min(2 * wait_s, 2 * _FIRST_RETRY_S if has_warned else _LONGEST_RETRY_S)

    async def _close(self) -> None:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                await self.driver.close()

    def _alarm(self, reason: str) -> str:
        return f"THE DRIVE MAY STILL BE ON. Switch off the output of {self.label} by hand, now. ({reason})"


class Rig:
    """Every instrument of a config. Constructing it opens nothing, and raises InputError for what cannot work."""

    def __init__(self, config: Config, clock: Clock, *, dry_run: bool = False) -> None:
        self.config, self.clock = config, clock
        roles: dict[tuple[str, str], tuple[list[Mode], list[Mode]]] = {}
        extended = config.with_monitors
        for mode in extended.modes:
            # A mode that is only watched has no generator at all.
            tables = (mode.demodulator,) if mode.is_open_loop else (mode.demodulator, mode.generator)
            for role, table in enumerate(tables):
                key = SIMULATOR if dry_run else table.instrument
                roles.setdefault(key, ([], []))[role].append(mode)

        # Short enough to leave time for turning the other drives off, unless they all do that by themselves.
        io_timeout_s = _REQUEST_SHARE * (config.timeout_s - config.loop.interval_s)
        if all(
            find_driver(name).has_timer or name in VIRTUAL_DRIVERS for (name, _), (_, driven) in roles.items() if driven
        ):
            io_timeout_s = max(io_timeout_s, 1.0)
        self.io_timeout_s = io_timeout_s
        self.connections: list[Connection] = []
        """The loop's."""
        self.monitor_connections: list[Connection] = []
        """Real instruments that serve only monitors. The loop neither connects them nor waits for them."""
        for (name, address), (read, driven) in roles.items():
            setup = Setup(extended, address, tuple(read), tuple(driven), clock, io_timeout_s)
            if name in VIRTUAL_DRIVERS or driven or not all(isinstance(mode, MonitoredMode) for mode in read):
                self.connections.append(Connection(name, find_driver(name)(setup)))
            else:
                self.monitor_connections.append(Connection(name, find_driver(name)(_unhurried(setup))))
        self.all_connections = self.connections + self.monitor_connections

    @property
    def longest_tick_s(self) -> float:
        """After this, one more request could leave a drive with no timer on for longer than `timeout_s`."""
        needs_watchdog = any(connection.needs_watchdog for connection in self.connections)
        return self.config.timeout_s - self.io_timeout_s if needs_watchdog else math.inf

    @staticmethod
    def timeout_for(interval_s: float, tick_s: float) -> float:
        """The shortest `timeout_s` that allows a tick this long."""
        return max(4 * interval_s, (tick_s - _REQUEST_SHARE * interval_s) / (1 - _REQUEST_SHARE))

    def datasheet(self, mode: Mode) -> Datasheet:
        """The demodulator's fields and the generator's, together."""
        output, reading = self.driving(mode), self.demodulating(mode).driver.datasheet(mode)
        writing = output.driver.datasheet(mode) if output else Datasheet(frequency_step_hz=reading.frequency_step_hz)
        return writing._replace(read_s=reading.read_s, input_ohm=reading.input_ohm)

    def demodulating(self, mode: Mode) -> Connection:
        """The instrument that measures a mode."""
        return next(each for each in self.all_connections if mode in each.driver.setup.demodulated)

    def driving(self, mode: Mode) -> Connection | None:
        """The instrument that drives a mode, unless it is only watched."""
        return next((each for each in self.connections if mode in each.driver.setup.driven), None)

    def can_retune(self, mode: Mode) -> bool:
        """Whether a mode's reference and drive can be moved together."""
        connection = self.demodulating(mode)
        return self.driving(mode) in (connection, None) and connection.driver.can_retune(mode)

    def can_recentre(self, mode: Mode) -> bool:
        """Whether a mode's reference, which cannot be retuned, is to be moved now and then with the drive held."""
        pair = (self.driving(mode), self.demodulating(mode))
        is_able = all(each and each.driver.can_recentre(mode) for each in pair)
        return is_able and mode.tuning.retune and not self.can_retune(mode)

    def abilities(self) -> list[Abilities]:
        """Each mode's, as far as its drivers know them yet."""
        return [
            Abilities(self.demodulating(mode).driver.low_pass(mode), self.can_retune(mode), self.datasheet(mode))
            for mode in self.config.modes
        ]

    def filtered_config(self) -> Config:
        """The config to predict with, which has the instruments' filters and delay."""
        return as_on_instruments(self.config, self.abilities())

    def warnings(self) -> list[str]:
        """What the drivers have to say so far."""
        return [warning for connection in self.all_connections for warning in connection.driver.warnings()]

    def review(self) -> list[str]:
        """What is unwise in the config, on these instruments. Raises InputError for what cannot work."""
        retunable = [mode.name for mode in self.config.modes if self.can_retune(mode)]
        return [*review_config(self.filtered_config(), retunable), *self.warnings()]

    async def connect(self) -> None:
        """Generators first: they may have been left on, and a lock-in needs their reference."""
        errors: list[PhasecoolError] = []
        for connection in sorted(self.connections, key=lambda each: not each.driver.setup.driven):
            if connection.driver.setup.driven or not errors:  # one that fails must not leave the others on
                try:
                    await connection.connect()
                except PhasecoolError as error:
                    errors.append(error)
        if errors:
            raise errors[0]

    async def shut_down(self) -> list[str]:
        """Turn every drive off and close, even if cancelled meanwhile. Returns the alarms."""
        closing = asyncio.gather(*(connection.shut_down() for connection in self.connections))
        while not closing.done():
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.shield(closing)
        return _alarms(closing.result())

    async def silence(self) -> list[str]:
        """Turn every drive off over new connections. Returns the alarms."""
        return _alarms(await asyncio.gather(*(connection.silence() for connection in self.connections)))


def _unhurried(setup: Setup) -> Setup:
    """For an instrument on which no drive depends: it may take its time, and is never given up."""
    safety = setup.config.safety.model_copy(update={"reconnect_for_s": math.inf})
    config = setup.config.model_copy(update={"safety": safety})
    return replace(setup, config=config, io_timeout_s=max(setup.io_timeout_s, 1.0))


def _alarms(outcomes: Iterable[str | None]) -> list[str]:
    return [alarm for alarm in outcomes if alarm]
