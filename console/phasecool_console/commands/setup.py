"""`phasecool setup`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

import phasecool
from phasecool_console.options import JsonOption, SetOption
from phasecool_console.output import MEASUREMENT_EXIT_STATUS, print_json, warn


def setup(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The config to write.")] = Path("lab.toml"),
    driver: Annotated[str | None, typer.Option(metavar="NAME", help="redpitaya, zurich or srs.")] = None,
    address: Annotated[str | None, typer.Option(metavar="TEXT", help="Where that instrument is.")] = None,
    max_v: Annotated[
        float | None, typer.Option(metavar="VOLTS", help="The peak voltage that the actuator can take.")
    ] = None,
    generator_address: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Where the generator is, beside an SRS lock-in.")
    ] = None,
    frequency_hz: Annotated[
        list[float] | None, typer.Option(metavar="HZ", help="Cool the mode within 2% of this. Repeatable.")
    ] = None,
    strongest: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Cool this many of the strongest lines.")
    ] = None,
    linewidth_hz: Annotated[float | None, typer.Option(metavar="HZ", help="The linewidth, if you know it.")] = None,
    listen_s: Annotated[float, typer.Option(metavar="SECONDS", help="How long to listen to each mode.")] = 5.0,
    assignments: SetOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Drive the actuator to calibrate, without asking.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with FILE, which a setup left unfinished.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Find a rig's modes, calibrate it, and write a config that cools."""
    from phasecool.config import parse_assignments
    from phasecool_console.long_work import interruptible, progress

    overrides = {} if linewidth_hz is None else {"mode.linewidth_hz": linewidth_hz}
    # On a terminal the function shows a line of its own, which makes way for its questions.
    with interruptible(as_json), contextlib.nullcontext() if sys.stderr.isatty() else progress() as show:
        result = phasecool.setup(
            path,
            driver=driver,
            address=address,
            max_v=max_v,
            generator_address=generator_address,
            frequency_hz=frequency_hz or (),
            strongest=strongest,
            listen_s=listen_s,
            overrides=overrides | parse_assignments(assignments or []),
            yes=yes,
            resume=resume,
            on_progress=show,
        )
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json(result.to_dict())
    elif result.status == "completed":
        print(f"{result}\nCheck the values that are marked ASSUMED, and cool with `phasecool run {path}`.")
    if result.message:
        print(f"{'' if result.status == 'stopped' else 'error: '}{result.message}", file=sys.stderr)
    raise typer.Exit(MEASUREMENT_EXIT_STATUS[result.status])
