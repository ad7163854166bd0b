"""What `phasecool reheat` and `phasecool scan` share: a live run, one sequence, and its files."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import phasecool
from phasecool.errors import InputError
from phasecool_console.long_work import interruptible, progress, results_folder
from phasecool_console.output import MEASUREMENT_EXIT_STATUS, print_json, warn

if TYPE_CHECKING:
    from phasecool.analysis import Measurement

RecordOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write every tick to a new HDF5 file.")]
OutputOption = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Where the figure goes. Left out, a new folder.")
]


def measure(
    name: str,
    arguments: dict[str, Any],
    config: "phasecool.Config",
    dry_run: bool,
    record: Path | None,
    output: Path | None,
    as_json: bool,
) -> None:
    """Call the run's method of that name. The run lasts as long as that, and Ctrl-C keeps what was measured."""
    from phasecool.session import check_sequence

    with interruptible(as_json), results_folder(output, f"phasecool-{name}", [f"{name}.png"]) as folder:
        check_sequence(config, dry_run, name, arguments)
        print("Connecting and compiling, with the drive off.", file=sys.stderr, flush=True)
        with (
            _warnings_shown(),
            phasecool.start(config, dry_run=dry_run, record=record) as run,
            contextlib.suppress(KeyboardInterrupt),
            progress() as show,
        ):
            getattr(run, name)(**arguments, on_progress=show)
        if not run.measurements:
            raise KeyboardInterrupt
        (found,) = run.measurements
        files = _save_figure(found, folder / f"{name}.png") if len(found.temperature_k) else []
    is_off = run.result.drive_confirmed_off
    status, message = (found.status, found.message) if is_off else ("failed", run.result.message)
    with contextlib.suppress(OSError):  # the terminal may be gone, while the result goes to a file
        for warning in found.warnings:
            warn(warning)
    if as_json:
        ending = {"status": status, "message": message, "drive_confirmed_off": is_off, "files": [*map(str, files)]}
        print_json(found.to_dict() | ending)
    else:
        print(found.sheet()._replace(remarks=[f"Wrote {path}" for path in files]))
    if message:
        print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(MEASUREMENT_EXIT_STATUS[status])


def _save_figure(found: "Measurement", path: Path) -> list[Path]:
    """The files written. Neither a full disk nor another Ctrl-C may cost the result, which is not printed yet."""
    try:
        from phasecool_console.figures import save_figure, style
        from phasecool_console.report import sequence_plots

        with style():
            save_figure(sequence_plots.measurement(found).figure, path)
    except (InputError, KeyboardInterrupt) as error:
        warn(f"There is no figure. {error}".strip())
        return []
    return [path]


@contextlib.contextmanager
def _warnings_shown() -> Iterator[None]:
    """Print the run's warnings and alarms as they come. Its failure is left to the end of the command."""
    handler, log = logging.StreamHandler(), logging.getLogger("phasecool")
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.addFilter(lambda entry: entry.levelno in (logging.WARNING, logging.CRITICAL))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
