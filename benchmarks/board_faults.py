"""How long the drive stays on after each fault, with the loop on the board. Times are the emulated plant's."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from board_rig import register_server, supervised, tweezer
from board_watching import WatchedRig
from measuring import print_table
from phasecool import Config
from phasecool_drivers.redpitaya.on_board.installing import Rehearsal, Running

TIMEOUT_S = 0.02


def one_axis(overrides: dict[str, Any] | None = None, names: str = "x") -> Config:
    """With more `names`, the board reads the scope's ring, and not an IQ."""
    settings = {"loop.duration_s": None, "loop.interval_s": 5e-4, "mode.linewidth_hz": 0.092}
    return tweezer(settings | {"safety.timeout_s": TIMEOUT_S, "safety.reconnect_for_s": 0} | (overrides or {}), names)


class Cable(Rehearsal):
    """A rehearsal whose PC reaches the program through a cable. While that is cut, nothing passes, unnoticed."""

    def __init__(self, config: Config) -> None:
        super().__init__(*register_server(config))
        self.is_cut, self._port = False, 0
        self._listener = socket.create_server((self.host, 0))
        threading.Thread(target=self._carry, daemon=True).start()

    def find(self) -> Running | None:
        if not (running := super().find()):
            return None
        self._port = running.port
        return running._replace(port=self._listener.getsockname()[1])

    def cut(self) -> None:
        self.is_cut = True

    def unplug(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)

    def _carry(self) -> None:
        with self._listener, contextlib.ExitStack() as sockets, contextlib.suppress(OSError):
            while True:
                near = sockets.enter_context(self._listener.accept()[0])
                far = sockets.enter_context(socket.create_connection((self.host, self._port)))
                for end in (near, far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with contextlib.suppress(OSError):
                    while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                        if not self.is_cut:
                            (far if source is near else near).sendall(data)


@contextlib.contextmanager
def other_pc(config: Config, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    """`phasecool run`, or Python with these arguments, in a process that may be killed. The config is rig.toml."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rig.toml").write_text(tomlkit.dumps(config.to_dict()))
        command = [sys.executable, *(arguments or ["-m", "phasecool_console", "run", "rig.toml", "--json"])]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                yield process
            finally:
                process.kill()


class Outcome(NamedTuple):
    on_for_s: float
    status: str
    message: str = ""


def signal_program(number: int) -> Outcome:
    def fault() -> None:
        os.kill(run.runner.running.pid, number)
        if number != signal.SIGTERM:  # before the PC can step in, so that it is the timer which is tested
            rig.run_on(3 * TIMEOUT_S)

    with WatchedRig(one_axis()) as rig, supervised(rig.config) as (run, _):
        rig.cause(fault)
        run.wait()
        assert not rig.is_driven and not Path(rig.site.folder).exists()
        return Outcome(rig.on_after_fault(), run.result.status, run.result.message)


def signal_pc(number: int) -> Outcome:
    with WatchedRig(one_axis({"safety.reconnect_for_s": 60})) as rig, other_pc(rig.config) as pc:
        rig.cause(lambda: pc.send_signal(number))
        rig.on_after_fault()
        rig.wait(2 * TIMEOUT_S)
        return Outcome(rig.changed_s - rig.fault_s, "drives" if rig.is_driven else "holds")


def cut_link() -> Outcome:
    with WatchedRig(one_axis()) as rig, supervised(rig.config, cable := Cable(rig.config)) as (run, _):
        rig.cause(cable.cut)
        run.wait()
        cable.unplug()
        assert not rig.is_driven
        return Outcome(rig.changed_s - rig.fault_s, run.result.status, run.result.message)


def late_tick(late_s: float = 3 * TIMEOUT_S) -> Outcome:
    # A PC that is slow to ask would hold the drive off too.
    config = one_axis({"safety.keep_cooling_without_pc": True}, "zx")
    with WatchedRig(config) as rig, supervised(rig.config) as (run, _):
        rig.cause(lambda: rig.run_on(late_s))
        on_for_s, back_s = rig.on_after_fault(), rig.fault_s + late_s
        is_cold = rig.mean_occupancies(back_s + 0.03, back_s + 0.05)[0] < config.modes[0].bath_occupancy / 100
    return Outcome(
        on_for_s, "cools again" if is_cold else "stays hot", f"{run.result.timing.missed_ticks} ticks missed"
    )


FAULTS: dict[str, Callable[[], Outcome]] = {
    "program killed": lambda: signal_program(signal.SIGKILL),
    "program frozen": lambda: signal_program(signal.SIGSTOP),
    "program told to end": lambda: signal_program(signal.SIGTERM),
    "PC killed": lambda: signal_pc(signal.SIGKILL),
    "PC frozen": lambda: signal_pc(signal.SIGSTOP),
    "link cut": cut_link,
    "late tick": late_tick,
}


def main() -> None:
    outcomes = ((name, fault()) for name, fault in FAULTS.items())
    rows = ([name, each.on_for_s / TIMEOUT_S, each.status, each.message] for name, each in outcomes)
    print_table(["fault", "drive on for, in timeouts", "the run", ""], rows)


if __name__ == "__main__":
    main()
