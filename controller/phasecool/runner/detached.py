"""Processes that outlive their terminal: starting one, and what each does for itself."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from phasecool.stop_signals import STOP_SIGNALS

_PARENT_POLL_S = 0.2
# With the error icon, above all other windows.
_ALARM_BOX = "import ctypes, sys; ctypes.windll.user32.MessageBoxW(None, sys.argv[1], 'phasecool', 0x1010)"


def start_detached(
    *arguments: str, pass_fds: Sequence[int | str] = (), stderr: int | None = None
) -> subprocess.Popen[bytes]:
    """Run Python with pipes for its input and output. Windows shares by name, and ignores `pass_fds`."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
    # Away from the terminal, so that Ctrl-C, Ctrl-Z or a closed window cannot take both processes at once.
    if sys.platform == "win32":
        # A virtual environment's python.exe only starts the real one, which could then be neither killed nor awaited.
        command = [getattr(sys, "_base_executable", sys.executable), "-P", *arguments]
        options["env"] = environment | {"__PYVENV_LAUNCHER__": sys.executable}
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        with contextlib.suppress(PermissionError):  # not every job lets a process leave
            return subprocess.Popen(command, creationflags=flags | subprocess.CREATE_BREAKAWAY_FROM_JOB, **options)
        return subprocess.Popen(command, creationflags=flags, **options)
    options |= {"env": environment, "start_new_session": True, "pass_fds": pass_fds}
    return subprocess.Popen([sys.executable, "-P", *arguments], **options)


def take_pipes() -> tuple[io.BufferedReader, BinaryIO]:
    """This process's input and output, moved out of the way of a driver that prints or prompts."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


def finish_on_signals(finish: Callable[[], None]) -> None:
    """Call `finish` on every signal that asks this process to end."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: finish())


def watch_parent(parent: int, on_end: Callable[[], None]) -> None:
    """A thread's work: call `on_end` once the parent has gone, since a fork of it would keep the pipes open."""
    if sys.platform != "win32":  # which has no forks, and where getppid holds the GIL while it lists all processes
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_S)
        on_end()


def raise_last_alarm(alarm: str) -> None:
    """Tell of a drive that may be on, when the process that would have done so is gone."""
    if sys.platform == "win32":  # this process's console is hidden
        with contextlib.suppress(OSError):
            start_detached("-c", _ALARM_BOX, alarm, stderr=subprocess.DEVNULL)
    with contextlib.suppress(OSError):
        print(alarm, file=sys.stderr, flush=True)
