"""What long commands share: a folder that is known to be free before the work starts, a progress bar, and stopping."""

import contextlib
import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import typer

from phasecool.errors import InputError
from phasecool_console.output import MEASUREMENT_EXIT_STATUS, console, on_stop_signals, print_json

_LOG_EVERY_S = 5.0


@contextlib.contextmanager
def results_folder(asked: Path | None, default: str, names: Sequence[str]) -> Iterator[Path]:
    """The folder asked for, or else the first free one of default, default-2, … A new one left empty is removed."""
    numbered = (Path(default if count == 1 else f"{default}-{count}") for count in itertools.count(1))
    try:
        folder = asked or next(each for each in numbered if not each.exists() and not each.is_symlink())
        for name in names:
            if (folder / name).exists():
                raise InputError(f"{folder / name} exists, and is left as it is. Choose another --output.")
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write in {asked or default}: {error.strerror}. Choose another --output.") from None
    try:
        yield folder
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yields a function of a label and the share done. It moves a bar on a terminal, and elsewhere logs a line.

    A terminal or a pipe that has gone away does not end the work.
    """
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    out = console(stderr=True)
    if out.is_terminal:
        columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
        bar = Progress(*columns, console=out, transient=True)
        task = bar.add_task("", total=1)
        try:
            bar.start()
            yield lambda label, share: bar.update(task, description=label, completed=share)
        finally:
            with contextlib.suppress(OSError):
                bar.stop()
        return
    due_s = time.monotonic()

    def log(label: str, share: float) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_EVERY_S
            with contextlib.suppress(OSError):
                print(f"{share:4.0%} {label}", file=sys.stderr, flush=True)

    yield log


@contextlib.contextmanager
def interruptible(as_json: bool) -> Iterator[None]:
    """A kill or a closed terminal raises KeyboardInterrupt, as Ctrl-C does. Uncaught, that ends the command."""

    def interrupt() -> NoReturn:
        raise KeyboardInterrupt

    try:
        with on_stop_signals(interrupt):
            yield
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        if as_json:
            print_json({"status": "stopped", "message": ""})
        raise typer.Exit(MEASUREMENT_EXIT_STATUS["stopped"]) from None
