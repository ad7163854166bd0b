"""`phasecool reheat`."""

from typing import Annotated

import typer

from phasecool_console.measuring import OutputOption, RecordOption, measure
from phasecool_console.options import ConfigArgument, DryRunOption, JsonOption, SetOption, read_config

_LIMIT_HELP = "A release ends early once a mode is this warm. Left out, a tenth of its bath's temperature."
# In relaxation times of the slowest mode.
_USUAL_OFF, _USUAL_ON = 6, 8


def reheat(
    source: ConfigArgument,
    off_s: Annotated[float | None, typer.Option(metavar="SECONDS", help="Each release. Left out, 6/Γ.")] = None,
    on_s: Annotated[float | None, typer.Option(metavar="SECONDS", help="The cooling between. Left out, 8/Γ.")] = None,
    repeats: Annotated[int, typer.Option(help="How many releases.")] = 100,
    max_temperature_k: Annotated[float | None, typer.Option(metavar="KELVIN", help=_LIMIT_HELP)] = None,
    dry_run: DryRunOption = False,
    assignments: SetOption = None,
    record: RecordOption = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cool, and measure the heating rate from repeated releases."""
    from phasecool.session import relaxation_s

    config = read_config(source, assignments)
    off_s = _USUAL_OFF * relaxation_s(config) if off_s is None else off_s
    on_s = _USUAL_ON * relaxation_s(config) if on_s is None else on_s
    arguments = {"off_s": off_s, "on_s": on_s, "repeats": repeats, "max_temperature_k": max_temperature_k}
    measure("reheat", arguments, config, dry_run, record, output, as_json)
