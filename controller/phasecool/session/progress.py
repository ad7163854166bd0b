"""Showing the progress of a function that was called from a notebook or a terminal."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TextIO

from phasecool.printing import as_shown, is_notebook
from phasecool.showing import OnProgress

_QUIET_S = 1.0
_REFRESH_S = 0.25
_lines_shown: dict[TextIO, str] = {}


@contextlib.contextmanager
def progress_line(on_progress: OnProgress | None) -> Iterator[OnProgress]:
    """The caller's own function, or else one that rewrites a line, if somebody is there to read it."""
    stream = sys.stdout if is_notebook() else sys.stderr  # a notebook shows stderr in red
    if on_progress or not (stream and (is_notebook() or stream.isatty())):
        yield on_progress or (lambda *_: None)
        return
    due_s = time.monotonic() + _QUIET_S

    def show(step: str, share: float) -> None:
        nonlocal due_s
        line, shown = as_shown(f"{step}: {share:.0%}" if share else step), _lines_shown.get(stream, "")
        if time.monotonic() >= due_s and line != shown:
            due_s, _lines_shown[stream] = time.monotonic() + _REFRESH_S, line
            print(f"\r{line.ljust(len(shown))}", end="", file=stream, flush=True)

    try:
        yield show
    finally:
        erase_progress_line()


def erase_progress_line() -> None:
    """Make way for other text. The line comes back with the next progress."""
    while _lines_shown:
        stream, line = _lines_shown.popitem()
        print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
