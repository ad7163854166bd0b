"""`phasecool scan`."""

from typing import Annotated

import typer

from phasecool_console.measuring import OutputOption, RecordOption, measure
from phasecool_console.options import ConfigArgument, DryRunOption, JsonOption, SetOption, read_config

_VARY_HELP = "A live key and its values: KEY=-40,0,40 or KEY=FIRST:LAST:COUNT, with :log at the end for equal ratios."
_SETTLE_HELP = "The wait before each point. Left out, until the energy has stopped falling, and 4/Γ more."
_USUAL_DWELL = 100  # relaxation times of the slowest mode


def scan(
    source: ConfigArgument,
    varied: Annotated[str, typer.Option("--vary", metavar="KEY=VALUES", help=_VARY_HELP)],
    dwell_s: Annotated[float | None, typer.Option(metavar="SECONDS", help="At each value. Left out, 100/Γ.")] = None,
    settle_s: Annotated[float | None, typer.Option(metavar="SECONDS", help=_SETTLE_HELP)] = None,
    dry_run: DryRunOption = False,
    assignments: SetOption = None,
    record: RecordOption = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cool, and measure the temperature at each value of a live key."""
    from phasecool.session import relaxation_s
    from phasecool_sim.grid import parse_axes

    config = read_config(source, assignments)
    ((key, values),) = parse_axes([varied]).items()
    dwell_s = _USUAL_DWELL * relaxation_s(config) if dwell_s is None else dwell_s
    arguments = {"key": key, "values": values, "dwell_s": dwell_s, "settle_s": settle_s}
    measure("scan", arguments, config, dry_run, record, output, as_json)
