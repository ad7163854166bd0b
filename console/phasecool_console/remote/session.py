"""A supervisor together with its observers, which share one thread and can never end it."""

import asyncio
import contextlib
import errno
import gc
import select
import selectors
import sys
import threading
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, Protocol

from phasecool.config import Mqtt
from phasecool.errors import InputError
from phasecool.kernels import Structs
from phasecool.session import Steering, Supervisor
from phasecool_console.remote.telemetry import Telemetry

# What the observers get, once the drive is off, to say how the run ended.
_FAREWELL_S = 2.0
# The longest that this thread keeps the interpreter from the watchdog's.
_TURN_S = 0.001
_REST_S = 0.0001


class _Observer(Protocol):
    async def serve(self, ended: asyncio.Event) -> None: ...


@contextlib.contextmanager
def observed(
    supervisor: Supervisor,
    mqtt: Mqtt | None,
    listen: str | None,
    *,
    is_demo: bool = False,
    steering: Steering | None = None,
) -> Iterator[str | None]:
    """Enter a supervisor, with MQTT and a dashboard at `listen` if they are given. Yields the dashboard's URL.

    Bad input raises InputError before the loop starts. The demo's drive waits for the first browser.
    """
    steering = steering or Steering(supervisor)
    telemetry = Telemetry(supervisor, steering.reheating)
    observers: dict[str, _Observer] = {}
    url = None
    with contextlib.ExitStack() as stack:
        if mqtt:
            from phasecool_console.remote.mqtt import MqttClient

            observers["MQTT"] = MqttClient(mqtt, steering, telemetry)
        if listen is not None:
            if not (find_spec("bokeh") and find_spec("tornado")):
                raise InputError(
                    '--dashboard needs Bokeh and Tornado. In phasecool\'s folder, run: pip install ".[dashboard]"'
                )
            from phasecool_console.remote.dashboard.server import Dashboard

            dashboard = stack.enter_context(contextlib.closing(Dashboard(listen, steering, telemetry, is_demo=is_demo)))
            observers["The dashboard"], url = dashboard, dashboard.url
        # Collecting all that is imported by now would hold the watchdog's thread up for a tenth of a second.
        gc.freeze()
        stack.callback(gc.unfreeze)
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_TURN_S)
        thread = stack.enter_context(contextlib.closing(_Thread(observers, telemetry)))
        if is_demo:
            steering.stop("the demo starts when its page is opened")
        with supervisor:
            thread.start()
            yield url


class _RestingSelector(selectors.DefaultSelector):
    """In a flood every socket call lets go of the interpreter, but too briefly for a waiting thread to take it."""

    _rested_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if time.perf_counter() - self._rested_s > _TURN_S:
            time.sleep(_REST_S)
            self._rested_s = time.perf_counter()
        try:
            return super().select(timeout)
        except OSError:
            # aiomqtt asks to write one turn of the loop late, when the broker may have hung up. Windows' select then
            # fails as a whole, which would end the loop.
            if not (closed := [key.fd for key in self.get_map().values() if _is_closed(key.fd)]):
                raise
            for descriptor in closed:
                self.unregister(descriptor)
            return []


def _is_closed(descriptor: int) -> bool:
    try:
        select.select([descriptor], [], [], 0)
    except OSError:
        return True
    return False


def _unless_socket_is_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """epoll refuses that closed socket at once, which is no news."""
    if getattr(context.get("exception"), "errno", None) != errno.EBADF:
        loop.default_exception_handler(context)


class _Thread(threading.Thread):
    def __init__(self, observers: dict[str, _Observer], telemetry: Telemetry) -> None:
        super().__init__(name="phasecool observers", daemon=True)
        self._observers, self._telemetry = observers, telemetry
        # Not Windows' default kind of loop, which aiomqtt cannot use.
        self._loop = asyncio.SelectorEventLoop(_RestingSelector())
        self._loop.set_exception_handler(_unless_socket_is_closed)
        self._ended = asyncio.Event()
        telemetry.supervisor.on_rows.append(self._pass_on)

    def run(self) -> None:
        with self._forgiving("Remote control"), asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            asyncio.set_event_loop(self._loop)
            runner.run(self._serve_all())

    def close(self) -> None:
        if self.ident is None:
            self._loop.close()
            return
        self._call(self._ended.set)
        with contextlib.suppress(KeyboardInterrupt):  # the drive is off by now, and the last will does the rest
            self.join(_FAREWELL_S + 1)

    def _pass_on(self, rows: Structs) -> None:
        self._call(self._telemetry.see, rows)

    def _call(self, function: Callable[..., None], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # the event loop has failed, and `run` has warned of it
            self._loop.call_soon_threadsafe(function, *arguments)

    async def _serve_all(self) -> None:
        tasks = [asyncio.create_task(self._serve(name, observer)) for name, observer in self._observers.items()]
        await self._ended.wait()
        await asyncio.wait(tasks, timeout=_FAREWELL_S)

    async def _serve(self, name: str, observer: _Observer) -> None:
        with self._forgiving(name):
            await observer.serve(self._ended)

    @contextlib.contextmanager
    def _forgiving(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._telemetry.supervisor.log("warning", f"{name} has failed, and cooling goes on without it: {error!r}")
