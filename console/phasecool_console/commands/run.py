"""`phasecool run`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phasecool.errors import InputError
from phasecool_console.options import DryRunOption, JsonOption, SetOption, read_config
from phasecool_console.output import EXIT_STATUS, on_stop_signals, print_json

if TYPE_CHECKING:
    from phasecool.session import Supervisor

_DEMO = "membrane"
_DEMO_LIMIT = "mode.generator.max_v=0.5"  # so that the page has one to show
_ANY_FREE_PORT = "0"
_TIME_TO_LOOK_S, _ENDLESS = 30.0, "--set loop.duration_s=none"


def run(
    source: Annotated[
        str | None, typer.Argument(metavar="CONFIG", help="A TOML file, or the name of a bundled config.")
    ] = None,
    dry_run: DryRunOption = False,
    assignments: SetOption = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every tick to a new HDF5 file.")] = None,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Serve a live page with controls. The run keeps real time.")
    ] = False,
    listen: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Where the dashboard listens. Left out, a free port on loopback."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Cool the modes of CONFIG, or with none a simulated membrane."""
    from phasecool.session import Supervisor
    from phasecool_console import display

    if listen is not None and not dashboard:
        raise InputError("--listen is the dashboard's address. Add --dashboard.")
    is_demo = dashboard and source is None
    changes = ["loop.duration_s=none", *(assignments or [_DEMO_LIMIT])] if is_demo else assignments
    config = read_config(_DEMO if source is None else source, changes)
    mqtt = None if dry_run else config.mqtt
    steerable = dashboard or bool(mqtt and mqtt.allow_commands)
    supervisor = Supervisor(config, dry_run=dry_run, steerable=steerable, real_time=dashboard, record=record)
    if config.mqtt and dry_run:
        print("note: a dry run opens no connection, so there is no MQTT.", file=sys.stderr)
    if dashboard and (duration_s := config.loop.duration_s) and duration_s < _TIME_TO_LOOK_S:
        print(f"note: this run ends after {duration_s:g} s. To keep watching, add {_ENDLESS}.", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        url = None
        if mqtt or dashboard:
            from phasecool_console.remote.session import observed

            address = (_ANY_FREE_PORT if listen is None else listen) if dashboard else None
            url = stack.enter_context(observed(supervisor, mqtt, address, is_demo=is_demo and not assignments))
        else:
            stack.enter_context(supervisor)
        stack.enter_context(on_stop_signals(lambda: _terminate(supervisor), on_ctrl_c=supervisor.finish))
        if url:
            print(f"Dashboard: {url}", file=sys.stderr, flush=True)
        display.watch(supervisor)
    _conclude(supervisor, as_json=as_json)


def _terminate(supervisor: "Supervisor") -> None:
    supervisor.exit_if_shutting_down()
    supervisor.finish()


def _conclude(supervisor: "Supervisor", *, as_json: bool) -> None:
    from phasecool_console import display

    result = supervisor.result
    with contextlib.suppress(OSError):  # the terminal may be gone
        if as_json:
            print_json(result.to_dict())
        elif result.ticks or not result.message:
            display.print_result(supervisor.filtered_config, result, is_real_time=supervisor.is_real_time)
        if result.message:
            print(f"error: {result.message}", file=sys.stderr)
    raise typer.Exit(EXIT_STATUS[result.status])
