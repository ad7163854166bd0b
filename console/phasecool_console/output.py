"""How commands print and end. Results go to stdout; progress, warnings and errors go to stderr."""

import contextlib
import errno
import functools
import json
import math
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import typer

from phasecool.errors import InputError, PhasecoolError
from phasecool.printing import as_shown
from phasecool.stop_signals import STOP_SIGNALS

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

EXIT_STATUS = {"completed": 0, "stopped": 0, "failed": 3, "tripped": 4}
# For a measurement that was cut short, so that `calibrate && run` does not go on to cool.
MEASUREMENT_EXIT_STATUS = EXIT_STATUS | {"stopped": 130}
BAD_INPUT = 2


def console(*, stderr: bool = False) -> "Console":
    """A console on which brackets and colons in users' text are only text."""
    from rich.console import Console

    plain = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not plain.is_terminal:
        plain.width = 160  # a log file has no edge to wrap at
    return plain


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> "Table":
    """A plain table."""
    from rich.table import Table
    from rich.text import Text

    result = Table(*map(as_shown, headings), box=None, pad_edge=False, header_style="bold")
    for row in rows:
        result.add_row(*(Text(as_shown(cell)) for cell in row))
    return result


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_without_nan(result), indent=2, allow_nan=False))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def number(value: float | None) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.4g}"


@contextlib.contextmanager
def on_stop_signals(handler: Callable[[], object], on_ctrl_c: Callable[[], object] | None = None) -> Iterator[None]:
    """Call `handler` on Ctrl-C, a kill or a closed terminal, instead of dying."""

    def handle(number: int, _: object) -> None:
        (on_ctrl_c if on_ctrl_c and number == signal.SIGINT else handler)()

    # nohup asks for SIGHUP to be ignored.
    numbers = [each for each in STOP_SIGNALS if each.name != "SIGHUP" or signal.getsignal(each) != signal.SIG_IGN]
    previous = [signal.signal(each, handle) for each in numbers]
    try:
        yield
    finally:
        for each, restored in zip(numbers, previous, strict=True):
            signal.signal(each, restored)


def with_plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """End a command on a PhasecoolError with its message and exit status, and no traceback."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        try:
            command(**arguments)
        except PhasecoolError as error:
            print(f"error: {error}", file=sys.stderr)
            if arguments.get("as_json"):
                print_json({"status": "failed", "message": str(error)})
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else EXIT_STATUS["failed"]) from None
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            print("error: the disk is full, so the output is incomplete. Make room.", file=sys.stderr)
            raise typer.Exit(BAD_INPUT) from None

    return wrapped


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
