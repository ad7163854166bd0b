"""Showing the progress of a function that was called from a notebook or a terminal."""

import contextlib
import sys
import time
from collections.abc import Iterator

from phasecool.printing import as_shown, is_notebook
from phasecool.showing import OnProgress

_QUIET_S = 1.0
_REFRESH_S = 0.25


@contextlib.contextmanager
def progress_line(on_progress: OnProgress | None) -> Iterator[OnProgress]:
    """The caller's own function, or else one that rewrites a line, if somebody is there to read it."""
    stream = sys.stdout if is_notebook() else sys.stderr  # a notebook shows stderr in red
    if on_progress or not (stream and (is_notebook() or stream.isatty())):
        yield on_progress or (lambda *_: None)
        return
    due_s, width, shown = time.monotonic() + _QUIET_S, 0, ""

    def show(step: str, share: float) -> None:
        nonlocal due_s, width, shown
        line = as_shown(f"{step}: {share:.0%}" if share else step)
        if time.monotonic() >= due_s and line != shown:
            due_s, width, shown = time.monotonic() + _REFRESH_S, max(width, len(line)), line
            print(f"\r{line:{width}}", end="", file=stream, flush=True)

    try:
        yield show
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)
