"""A run in the terminal: live while it lasts, and summed up at its end."""

import contextlib
import itertools
import math
import time

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from phasecool.analysis import ModeResult, Result
from phasecool.config import Config, Mode
from phasecool.design import law_of, predict
from phasecool.kernels import State
from phasecool.runner import Event
from phasecool.session import Supervisor
from phasecool.units import quantity
from phasecool_console.folding import FoldedEvents, Line
from phasecool_console.output import console, number, table

_REFRESH_S = 0.1
_LOG_PROGRESS_S = 10.0
_NOW_S = 0.1  # of the run's clock, which in a dry run covers much more between two refreshes
_FIRST_QUIET_S, _LONGEST_QUIET_S = 10.0, 600.0
_LINES_REMEMBERED = 100
_BAR_WIDTH = 20
_STYLES = {"warning": "yellow", "alarm": "bold white on red"}


def watch(supervisor: Supervisor) -> None:
    """Show the run on stderr until it ends. A terminal that has gone away does not end it."""
    with contextlib.suppress(OSError, SystemExit):  # rich exits on a broken pipe
        terminal = console(stderr=True)
        live = Live(console=terminal, auto_refresh=False, transient=True, redirect_stdout=False)
        with live if terminal.is_terminal else contextlib.nullcontext():
            count, logged_s, has_ended, log = 0, time.monotonic(), False, _EventLog(terminal)
            while not has_ended:
                has_ended = supervisor.wait(_REFRESH_S)
                now_s = math.inf if has_ended else supervisor.time_s
                events, count = supervisor.logbook.events_after(count)
                if not supervisor.steerable:  # a trip ends the run, whose message then gives the cause
                    events = [event for event in events if event.state != State.TRIPPED]
                log.tell(events, now_s)
                if terminal.is_terminal:
                    live.update(_live_view(supervisor), refresh=True)
                elif time.monotonic() - logged_s > _LOG_PROGRESS_S and len(supervisor.latest_rows):
                    terminal.print(_live_view(supervisor, has_bar=False))
                    logged_s = time.monotonic()
    supervisor.wait()


def print_result(config: Config, result: Result, *, is_real_time: bool) -> None:
    """Measured against predicted, and the loop's timing."""
    out, timing = console(), result.timing
    out.print(f"{result.status.capitalize()} after {result.ticks} ticks in {quantity(timing.elapsed_s, 's')}.")
    if not result.ticks or result.status == "tripped":  # its means would say nothing
        return
    is_simulated = any(mode.true_occupancy is not None for mode in result.modes)
    is_shown = (True, True, True, bool(config.monitors), True, is_simulated)
    rows = [["mode", "measured", "of which noise", "out of loop", "predicted", "true"]]
    for mode, found in zip(config.modes, result.modes, strict=True):
        noise = predict(config, mode).noise_floor if not law_of(config).removes_noise else None
        out_of_loop = found.out_of_loop_temperature_k and found.out_of_loop_temperature_k / mode.kelvin_per_quantum
        figures = (found.occupancy, noise, out_of_loop, found.predicted_occupancy, found.true_occupancy)
        temperatures = [quantity(None if n is None else n * mode.kelvin_per_quantum, "K") for n in figures]
        rows += [[mode.name, *temperatures], ["  quanta", *map(number, figures)]]
    headings, *rows = (list(itertools.compress(row, is_shown)) for row in rows)
    out.print("Temperature, averaged over the last half:", table(headings, rows))
    for found in result.modes:
        if remarks := _lab_remarks(found):
            out.print(f"{found.name}: {', '.join(remarks)}.")
    if is_real_time:
        out.print(
            f"Ticks took {quantity(timing.tick_median_s, 's')} (p99 {quantity(timing.tick_p99_s, 's')}), and began "
            f"{quantity(timing.lateness_median_s, 's')} late (p99 {quantity(timing.lateness_p99_s, 's')}, "
            f"worst {quantity(timing.lateness_max_s, 's')}). {timing.missed_ticks} were missed."
        )
    else:
        out.print(f"The clock was virtual, with a tick every {quantity(config.loop.nominal_interval_s, 's')}.")


def _lab_remarks(found: ModeResult) -> list[str]:
    remarks = (
        (found.heating_k_per_s, f"heating {quantity(found.heating_k_per_s, 'K/s')}"),
        (found.pickup_v, f"pickup {quantity(found.pickup_v, 'V')}"),
        (found.glitches, f"{found.glitches} {'glitch' if found.glitches == 1 else 'glitches'}"),
        (found.kicks, f"{found.kicks} {'kick' if found.kicks == 1 else 'kicks'}"),
    )
    return [text for figure, text in remarks if figure]


class _EventLog:
    """Prints each line at once. Routine repeats are summed up after a pause, which doubles each time."""

    def __init__(self, terminal: Console) -> None:
        self._terminal, self._folded = terminal, FoldedEvents(_LINES_REMEMBERED)
        self._told: dict[Line, tuple[int, float, float]] = {}  # the count, when it was printed, and the pause after

    def tell(self, events: list[Event], now_s: float) -> None:
        """`now_s` is on the run's clock, and infinite once it has ended."""
        changed = self._folded.add(events, now_s)
        for line in sorted(dict.fromkeys([*changed, *self._told]), key=lambda each: each.event.time_s):
            count, told_s, quiet_s = self._told.get(line, (0, -math.inf, _FIRST_QUIET_S / 2))
            is_due = not line.is_routine or now_s == math.inf or time.monotonic() > told_s + quiet_s
            if is_due and (line.count > count or (line in changed and not line.is_routine)):
                self._told[line] = line.count, time.monotonic(), min(2 * quiet_s, _LONGEST_QUIET_S)
                event, times = line.event, f" ({line.count} times so far)" * (line.is_routine and line.count > 1)
                text = f"warning: {event.message}" if event.kind == "warning" else str(event)
                self._terminal.print(text + times, style=_STYLES.get(event.kind, "dim"), soft_wrap=True)
        self._told = {line: self._told[line] for line in self._folded.lines if line in self._told}


def _live_view(supervisor: Supervisor, *, has_bar: bool = True) -> RenderableType:
    config, rows, job = supervisor.filtered_config, supervisor.latest_rows, supervisor.job
    if not len(rows):
        return Text("Connecting and compiling, with the drive off. The first time takes longer…")
    lines, rows = [], rows[rows["time_s"][:, 0] > rows["time_s"][-1, 0] - _NOW_S]
    for index, mode in enumerate(config.modes):
        seen = rows["occupancy"][:, index]
        seen = seen[np.isfinite(seen)]
        occupancy = float(seen.mean()) - mode.zero_point if len(seen) else math.nan
        last = rows[-1, index]
        predicted = predict(config, mode, last["heating_factor"]).occupancy
        heating = quantity(float(last["heating_per_s"]) * mode.kelvin_per_quantum, "K/s")
        temperatures = [quantity(n * mode.kelvin_per_quantum, "K") for n in (occupancy, predicted)]
        state, drive = State(last["state"]).name.lower(), quantity(float(last["amplitude_v"]), "V")
        state = job.activity if state == "cooling" else state
        lines.append([mode.name, state, drive, *temperatures, heating, _thermometer(mode, occupancy, predicted)])
    headings = ["mode", "guard", "drive", "now"] + ["predicted", "heating", "log scale to the bath"] * job.is_cooling
    ticks, timing = supervisor.logbook.progress()
    parts: list[RenderableType] = [
        table(headings, [line[: len(headings)] for line in lines]),
        Text(f"{timing.elapsed_s:.1f} s, {ticks} ticks, {timing.missed_ticks} missed. Ctrl-C stops."),
    ]
    if config.loop.duration_s and has_bar:
        parts.append(ProgressBar(total=config.loop.duration_s, completed=timing.elapsed_s, width=60))
    return Group(*parts)


def _thermometer(mode: Mode, occupancy: float, predicted: float) -> str:
    coldest = min(predicted, mode.bath_occupancy) / 10
    if not (occupancy > 0 and coldest > 0):
        return ""
    share = math.log(occupancy / coldest) / math.log(mode.bath_occupancy / coldest)
    return ("█" * round(_BAR_WIDTH * min(max(share, 0), 1))).ljust(_BAR_WIDTH, "·")
