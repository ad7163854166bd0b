"""The runner whose tick is on the board. Its thread installs the program, and then keeps asking it for news."""

import contextlib
import queue
import secrets
import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from phasecool import InstrumentError, PhasecoolError
from phasecool.design import LAWS, cooling_coefficients
from phasecool.kernels import ROW, Struct, Structs
from phasecool.rig import Rig, run_coroutine
from phasecool.runner import Batch, Connected, Ended, Event, EventKind, Message, Order, Plan, Start, failure
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.on_board.building import BoardLaw, program_files
from phasecool_drivers.redpitaya.on_board.installing import Rehearsal, Running, Site, SshBoard
from phasecool_drivers.redpitaya.on_board.layout import Command, Ending, hash_of
from phasecool_drivers.redpitaya.on_board.link import Link
from phasecool_drivers.redpitaya.on_board.setting_up import OnBoard
from phasecool_drivers.redpitaya.on_board.translation import Translator, ticks_a_report
from phasecool_drivers.redpitaya.tables import endpoint

MOST_ROWS_PER_S = 31_000
"""About 7 MB/s, which a 100 Mbit/s network carries."""
ASKING_S = 0.004  # between requests to the program
POLL_S = 0.02  # between batches for the supervisor
_ANSWER_S, _RETRY_S = 2.0, 0.05
_MOST_HELD_ROWS = 1 << 19  # for a supervisor that has stalled
_OWN_ORDER = -1  # the number of an order that the supervisor did not give
_FAILURES = {
    Ending.SIGNALLED: "The loop's program was told to end, on the board itself.",
    Ending.DISTURBED: "Another program has changed or restarted the Red Pitaya's FPGA. Close it, and run again.",
    Ending.NO_STAMP: "One of the Red Pitaya's IQ modules makes no signal. Check that nothing else uses the board.",
}


class _Cancelled(Exception):
    pass


class BoardRunner:
    """A `Runner`. Tests give a `site`, to run the program elsewhere than at the config's address."""

    def __init__(self, plan: Plan, rig: Rig, site: Site | None = None) -> None:
        self._plan, self._rig, self._connection = plan, rig, rig.connections[0]
        driver: Any = self._connection.driver  # a RedPitayaDriver, which imports this folder
        self._board: OnBoard = driver.board
        host, port = endpoint(driver.setup.address)
        self.site = site or (Rehearsal(host, port) if driver.is_emulated else SshBoard(host))
        self._keeps_cooling = plan.config.safety.keep_cooling_without_pc and bool(plan.laws)
        self._inbox: deque[tuple[int, Order]] = deque()
        self._batches: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        self._last_polled = self._last_passed = Batch([], np.zeros((0, len(plan.config.modes)), ROW), 0.0)
        self._rows_passed = self._rows_polled = self._dropped_ticks = 0
        self._is_finishing = self._may_be_driving = self._leaves_earlier_loop = False
        self._own_key: tuple[int, int] | None = None  # of the program that this run is to remove at its end
        self.estimated_tick_s = self._board.cost.total_s
        self.running: Running | None = None
        self.link: Link | None = None

    def start(self) -> None:
        threading.Thread(target=self._run, name="phasecool board", daemon=True).start()

    def send(self, number: int, order: Order) -> None:
        self._inbox.append((number, self._board.adapted(order)))

    def finish(self) -> None:
        self._is_finishing = True

    def poll(self, until_s: float) -> Batch:
        time.sleep(POLL_S)
        if not (batches := [self._batches.get() for _ in range(self._batches.qsize())]):
            return self._last_polled._replace(messages=[], rows=self._last_polled.rows[:0])
        # As bytes, since numpy joins structs field by field.
        rows = np.concatenate([each.rows.reshape(-1).view("B") for each in batches]).view(ROW)
        self._rows_polled += len(rows)
        messages = [message for each in batches for message in each.messages]
        self._last_polled = batches[-1]._replace(messages=messages, rows=rows.reshape(-1, len(self._plan.config.modes)))
        return self._last_polled

    def close(self) -> None:
        pass

    def _run(self) -> None:
        try:
            ending = self._follow(*self._install())
        except _Cancelled:
            ending = Ended("stopped")
        except Exception as error:
            ending = failure(error)
        self._say(replace(ending, alarms=self._clean_up()))

    def _install(self) -> tuple[Link, Translator]:
        """Join the program that a run of this config has left cooling, or else set the board up and start one."""
        self.site.check_tools()
        laws, untold = self._laws(), ["Compiling the loop for the board. That takes a minute, the first time only."]

        def on_compiling() -> None:
            if untold:
                self._report("connection", untold.pop())
            self._stop_if_finishing()

        files = program_files(self.site.target, len(self._plan.config.modes), laws, on_compiling)
        identity = hash_of(*files.values(), self._board.essentials(), bytes([self._keeps_cooling]))
        status = self._join_earlier(identity)
        if status is None:
            self._stop_if_finishing()
            self._set_registers()
            image = self._board.image()
            image["keeps_cooling"], image["identity"] = self._keeps_cooling, identity
            image["key"] = self._own_key = key = secrets.randbits(63), secrets.randbits(63)
            status = self._join(self.site.start({**files, "board.bin": image.tobytes()}, key), identity)
        assert self.link
        self._say(Connected(self._rig.abilities(), {self._connection.label: self._connection.identity}))
        interval_s = self._board.interval_cycles / reg.CLOCK_HZ
        mode_count = len(self._plan.config.modes)
        translator = Translator(laws, mode_count, int(status["next_tick"]), interval_s)
        self.link.request["end_s"] = translator.origin_s + (self._plan.config.loop.duration_s or np.inf) - 1e-9
        self.link.request["ends_on_trip"] = self._plan.ends_on_trip
        if self._plan.laws:  # calibrating and checking need every tick
            self.link.request["ticks_a_report"] = ticks_a_report(mode_count, interval_s, MOST_ROWS_PER_S)
        return self.link, translator

    def _laws(self) -> list[BoardLaw]:
        """Every law, not only the config's, so that a run can change its law or join another's program."""
        config, abilities = self._plan.config, self._rig.abilities()
        configs = (config.model_copy(update={"loop": config.loop.model_copy(update={"law": law})}) for law in LAWS)
        return list(
            dict.fromkeys(BoardLaw.of(one) for each in configs for one in cooling_coefficients(each, abilities))
        )

    def _join(self, running: Running, identity: int) -> Struct:
        self.running = running
        self.link = Link(self.site.host, running, identity, len(self._plan.config.modes), _ANSWER_S)
        try:
            return self.link.exchange(Command.JOIN)[0]
        except OSError as error:
            raise InstrumentError(
                f"The loop's program on {self.site.host} does not answer at port {running.port}: {_reason(error)}. "
                "A firewall may be in the way, or another version of phasecool may have started it. To end it, run "
                f"`kill -9 {running.pid}` there."
            ) from None

    def _join_earlier(self, identity: int) -> Struct | None:
        """The status, if a program was running and has been joined. One that drives no more is removed."""
        if not (running := self.site.find()):
            return None
        self._leaves_earlier_loop = True  # also if it does not answer
        status, label = self._join(running, identity), self._connection.label
        self._leaves_earlier_loop = False
        assert self.link
        if status["run"] == self.link.run:
            self._own_key, self._may_be_driving = running.key, True
            self._connection.identity = "Red Pitaya, whose loop had kept running without a PC"
            self._inbox.appendleft((_OWN_ORDER, Start()))  # as any run begins, and before a stop that is waiting
            return status
        if status["is_supervised"] and not status["ending"]:
            raise InstrumentError(f"Another phasecool is running its loop on {label}. Stop that one first.")
        if status["keeps_cooling"] and not (status["ending"] or status["has_tripped"]):
            self._leaves_earlier_loop = True
            raise InstrumentError(
                f"The loop on {label} is still cooling, for a run with other settings whose PC was lost. Join it with "
                f"that run's config, or end it with `kill {running.pid}` on the board."
            )
        if status["keeps_cooling"]:
            how = "tripped" if status["has_tripped"] else "ended"
            self._report("warning", f"The loop that was left cooling on {label} has {how} since. This run starts anew.")
        self.link.close()
        self.site.remove()
        return None

    def _set_registers(self) -> None:
        async def set_up() -> None:
            try:
                await self._rig.connect()
            finally:
                await self._connection.driver.close()

        warned = self._rig.warnings()
        run_coroutine(set_up())
        for warning in self._rig.warnings():
            if warning not in warned:
                self._report("warning", warning)

    def _follow(self, link: Link, translator: Translator) -> Ended:
        self._may_be_driving = bool(self._board.generators)
        while True:
            status, rows = self._exchange(link, translator.next_orders(self._inbox))
            if status["run"] != link.run:
                raise self._give_way()
            news = [each for each in translator.take(status, rows) if getattr(each, "number", 0) != _OWN_ORDER]
            self._pass_on(list(news), rows, translator.reached_s, status)
            if link.request["reports_taken"] < status["reports_written"]:
                continue
            if status["ending"]:
                self._may_be_driving = False
                if status["ending"] in _FAILURES:
                    raise InstrumentError(_FAILURES[status["ending"]])
                is_completed = status["ending"] == Ending.COMPLETED
                return Ended("tripped" if status["has_tripped"] else "completed" if is_completed else "stopped")
            time.sleep(ASKING_S)

    def _exchange(self, link: Link, orders: Structs) -> tuple[Struct, Structs]:
        """A program that cannot be reached is tried again for `reconnect_for_s`."""
        label, give_up_s = self._connection.label, None
        while True:
            is_finishing = self._is_finishing
            try:
                answer = link.exchange(Command.FINISH if is_finishing else Command.POLL, orders)
            except ConnectionRefusedError:
                raise self._explain_refusal() from None
            except OSError as error:
                if give_up_s is None:
                    give_up_s = time.monotonic() + self._plan.config.safety.reconnect_for_s
                    beyond_reach = " It keeps cooling, and no stop can reach it." * self._keeps_cooling
                    self._report("connection", f"Lost {label}: {_reason(error)}.{beyond_reach}")
                elif is_finishing or time.monotonic() > give_up_s:
                    if self._keeps_cooling and not is_finishing:
                        self._own_key = None  # it is left to cool
                    raise InstrumentError(
                        f"Lost {label}, and gave up reconnecting. The network is down, or the loop's program is frozen."
                    ) from None
                time.sleep(_RETRY_S)
                continue
            if give_up_s is not None:
                self._report("connection", f"Reconnected to {label}, whose loop has run on.")
            return answer

    def _explain_refusal(self) -> InstrumentError:
        """The program's port is closed, so it has ended."""
        last_words = ""
        with contextlib.suppress(PhasecoolError):
            if self._is_replaced():
                return self._give_way()
            last_words = self.site.last_words()
        return InstrumentError(f"The loop's program on {self._connection.label} has died. {last_words}".strip())

    def _is_replaced(self) -> bool:
        """Whether another run's program now runs on the board."""
        self.site.close()  # a login from before a break in the network may be dead
        found = self.site.find()
        return found is not None and found.key != self._own_key

    def _give_way(self) -> InstrumentError:
        """The program and the drive are now another run's, which the clean-up must leave alone."""
        self._own_key, self._may_be_driving = None, False
        return InstrumentError("Another run has taken over the board while this PC was cut off from it.")

    def _pass_on(self, news: list[Message], rows: Structs, reached_s: float, status: Struct) -> None:
        if self._rows_passed - self._rows_polled > _MOST_HELD_ROWS:
            self._dropped_ticks, rows = self._dropped_ticks + len(rows), rows[:0]
        self._rows_passed += rows.size
        lost_ticks = int(status["lost_ticks"]) + self._dropped_ticks
        self._last_passed = Batch(news, rows, reached_s, lost_ticks, int(status["thinned_ticks"]))
        self._batches.put(self._last_passed)

    def _clean_up(self) -> tuple[str, ...]:
        """Remove this run's program, and silence its drive unless the program has done that. Returns the alarms."""
        is_removed, alarm = False, f"THE DRIVE MAY STILL BE ON: {self._connection.label}"
        if self.link:
            self.link.close()
        with contextlib.suppress(Exception), contextlib.closing(self.site):  # the run must end, whatever SSH raises
            if self._own_key:
                if self._is_replaced():
                    return ()
                self.site.remove()
                is_removed = True
        if self._leaves_earlier_loop:
            return (f"{alarm} still runs an earlier run's loop.",)
        if not self._may_be_driving:
            return ()
        if self._keeps_cooling and not is_removed:
            return (f"{alarm} keeps cooling. Run again to join it.",)
        return tuple(run_coroutine(self._rig.silence()))

    def _stop_if_finishing(self) -> None:
        if self._is_finishing:
            raise _Cancelled

    def _report(self, kind: EventKind, text: str) -> None:
        self._say(Event(self._last_passed.reached_s, kind, "", text))

    def _say(self, message: Message) -> None:
        self._batches.put(self._last_passed._replace(messages=[message], rows=self._last_passed.rows[:0]))


def _reason(error: OSError) -> str:
    return error.strerror or str(error) or "no answer"
