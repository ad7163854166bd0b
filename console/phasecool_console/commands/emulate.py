"""`phasecool emulate`."""

import math
import sys
import threading
from typing import TYPE_CHECKING, Annotated

import typer

from phasecool.errors import InputError, suggest
from phasecool.units import quantity
from phasecool_console.options import ConfigArgument, JsonOption, SetOption, read_config
from phasecool_console.output import number, on_stop_signals, print_json

if TYPE_CHECKING:
    from phasecool import Config
    from phasecool_sim.emulators.rig import EmulatedRig

_REPORT_S = 1.0
_FAULT_HELP = (
    "Cause a fault at a time, as in drop@5 or silent@5+0.2 (for 0.2 s). KIND is drop, silent, late, withheld, "
    "partial, garbage or restart. Repeatable."
)
_HABIT_HELP = "Give the instruments a bad habit, as in slow-connect or scpi:slow-connect=2 (for 2 s). Repeatable."


def emulate(
    source: ConfigArgument,
    assignments: SetOption = None,
    latency_s: Annotated[float, typer.Option(metavar="SECONDS", help="Added to every request.")] = 0.0,
    faults: Annotated[list[str] | None, typer.Option("--fault", metavar="KIND@SECONDS", help=_FAULT_HELP)] = None,
    loopback: Annotated[
        bool, typer.Option("--loopback", help="Cable the generator to the input, for `check --loopback`.")
    ] = False,
    as_json: JsonOption = False,
    habits: Annotated[list[str] | None, typer.Option("--habit", metavar="NAME", help=_HABIT_HELP)] = None,
    list_habits: Annotated[
        bool, typer.Option("--list-habits", help="List these instruments' habits, and end.")
    ] = False,
) -> None:
    """Emulate a config's instruments, with a simulated plant.

    They listen at the config's addresses, which must be on 127.0.0.1, until Ctrl-C. Use the same config for check,
    calibrate and run in another terminal.
    """
    from phasecool_sim.emulators.rig import EmulatedRig

    if not 0 <= latency_s <= 10:
        raise InputError(f"--latency-s is {latency_s}. Give from 0 to 10.")
    schedule = sorted(map(_parse_fault, faults or []))
    config, stopping = read_config(source, assignments), threading.Event()
    if list_habits:
        _list_habits(config, as_json)
        return
    rig = EmulatedRig(config, latency_s=latency_s, loopback=loopback, habits=habits or ())
    with on_stop_signals(stopping.set), rig:
        for driver, address in rig.servers:
            print(f"Emulating {driver} at {address}", file=sys.stderr if as_json else sys.stdout, flush=True)
        print("Leave this running, and use another terminal. Ctrl-C stops. The true state:", file=sys.stderr)
        occupancies, report_s = _report(rig), _REPORT_S
        while not stopping.wait(max(0.0, min([report_s, *(fault[0] for fault in schedule[:1])]) - rig.now())):
            while schedule and schedule[0][0] <= rig.now():
                _, kind, length_s = schedule.pop(0)
                rig.inject(kind, length_s)
                print(f"{rig.now():.1f} s: fault: {kind}", file=sys.stderr)
            if rig.now() >= report_s:
                occupancies, report_s = _report(rig), rig.now() + _REPORT_S
    if as_json:
        modes = [{"name": mode.name, "true_occupancy": n} for mode, n in zip(config.modes, occupancies, strict=True)]
        print_json({"status": "stopped", "modes": modes})


def _list_habits(config: "Config", as_json: bool) -> None:
    from phasecool_sim.emulators.rig import offered_habits

    rows = [
        (f"{driver}:{name}", habit) for driver, own in offered_habits(config).items() for name, habit in own.items()
    ]
    if as_json:
        habits = [{"name": name, "description": habit.description, "length_s": habit.length_s} for name, habit in rows]
        print_json({"status": "completed", "habits": habits})
        return
    for name, habit in rows:
        length = "" if habit.length_s is None else f"={habit.length_s:g}"
        print(f"{name + length:32} {habit.description}")


def _report(rig: "EmulatedRig") -> list[float]:
    """Print each mode's true energy since the last report, and return it."""
    modes = rig.config.modes
    with rig.plant() as plant:
        occupancies = [plant.take_mean_occupancy(index) - mode.zero_point for index, mode in enumerate(modes)]
        drives_v = [abs(plant.tone_v(index)) for index in range(len(modes))]
    parts = [
        f"{mode.name} {quantity(n * mode.kelvin_per_quantum, 'K')} ({number(n)} quanta), drive {quantity(drive_v, 'V')}"
        for mode, n, drive_v in zip(modes, occupancies, drives_v, strict=True)
    ]
    print(f"{rig.now():.1f} s: {'; '.join(parts)}", file=sys.stderr)
    return occupancies


def _parse_fault(text: str) -> tuple[float, str, float]:
    from phasecool_sim.emulators.server import FAULTS

    kind, _, times = text.partition("@")
    if kind not in FAULTS:
        raise InputError(f"There is no fault {kind!r}. {suggest(kind, FAULTS)}")
    start, _, length = times.partition("+")
    try:
        start_s, length_s = float(start), float(length or 0.5)
    except ValueError:
        start_s = length_s = math.nan
    if not (0 <= start_s < math.inf and 0 <= length_s <= 3600):
        raise InputError(f"Cannot read the fault {text!r}. Write {kind}@5, or {kind}@5+0.2 to give its length.")
    return start_s, kind, length_s
