"""The first half of a setup: from an address to a file that has the modes, and no drive."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from phasecool.config import MAX_MODES
from phasecool.errors import InputError, InstrumentError
from phasecool.ports import Driver
from phasecool.rig import find_driver
from phasecool.session import OnProgress
from phasecool.session.identification import measured_keys
from phasecool.session.setting_up.draft import UNCALIBRATED, Draft, Entry, Wiring
from phasecool.session.setting_up.lines import CLEAR_SHARE, SEARCH_RATES_HZ, Line, find_lines, list_lines, save_shots
from phasecool.session.setting_up.listening import record_shots
from phasecool.session.setting_up.measuring import ROUGH_SHARE, ModeMeter, NoLineError
from phasecool.session.setting_up.planning import widest_corner_hz, with_filters
from phasecool.session.setting_up.questions import ask_numbers, say
from phasecool.units import quantity

# The demodulator is not read meanwhile, so it gets what is quick to set up and light on the network.
_IDLE = {"mode.frequency_hz": 100, "mode.demodulator.bandwidth_hz": 1000, "loop.interval_s": 0.04}
_DOMINANCE = 100.0  # in volts; a line that is weaker still may be no more than noise, or a spur of the converter
_SEARCHES = 3  # a thermal amplitude is now and then near zero


def find_modes(
    path: Path,
    wiring: Wiring,
    rough_hz: Sequence[float],
    strongest: int | None,
    listen_s: float,
    on_progress: OnProgress,
) -> None:
    """Create the file. After an error or an interruption it has the modes that were measured by then."""
    has_scope = find_driver(wiring.driver).record_input is not Driver.record_input
    if not (rough_hz or has_scope):
        question = f"Roughly where is the mode, in Hz, within {ROUGH_SHARE:.0%}?"
        rough_hz = ask_numbers(question, "--frequency-hz")
    if len(rough_hz) > MAX_MODES:
        raise InputError(f"A config takes up to {MAX_MODES} modes. Give fewer frequencies.")
    lines = _search(path, wiring, rough_hz, on_progress) if has_scope else []
    chosen = [_line_near(lines, each) for each in rough_hz] or [*_choose(lines, strongest)]
    places_hz = [line.frequency_hz if line else rough_hz[index] for index, line in enumerate(chosen)]
    if len(set(places_hz)) < len(places_hz):
        raise InputError("Two of these frequencies lead to the same line. Give each mode once.")

    draft, count = Draft(wiring, len(chosen)), 0
    with_filters(draft.config_at(places_hz))  # what the file or the instruments would refuse is told before measuring
    try:
        for index, line in enumerate(chosen):
            meter = ModeMeter(draft, index, places_hz[index], widest_corner_hz(places_hz, index), on_progress)
            entries = _measure(meter, line, listen_s)
            draft.put(index, entries | {"generator.rate_per_s_per_v": Entry(1, f"ASSUMED: {UNCALIBRATED}")})
            say(f"Measured a mode at {entries['frequency_hz'].value:.10g} Hz.")
            count += 1
    finally:
        if count:
            draft.write(path, count)


def _measure(meter: ModeMeter, line: Line | None, listen_s: float) -> dict[str, Entry]:
    """The fit to a shot is only a fallback, since it mistakes a frequency that sways for a broad line."""
    try:
        return meter.measure(line, listen_s)
    except NoLineError:
        if not (line and line.fitted):
            raise
        return {key: Entry(*entry) for key, entry in measured_keys(line.fitted).items()}


def _search(path: Path, wiring: Wiring, rough_hz: Sequence[float], on_progress: OnProgress) -> list[Line]:
    config = Draft(wiring, 0).listening_config(0, _IDLE)
    highest_hz = (1 + ROUGH_SHARE) * max(rough_hz, default=0.0)
    rates_hz = [highest_hz / CLEAR_SHARE] * (highest_hz > CLEAR_SHARE * SEARCH_RATES_HZ[0]) + [*SEARCH_RATES_HZ]
    for _ in range(1 if rough_hz else _SEARCHES):
        shots = record_shots(config, rates_hz, partial(on_progress, "Recording the input"))
        on_progress("Looking for modes", 0.0)
        if lines := find_lines(shots):
            break
    folder = save_shots(shots, path)
    say(f"{list_lines(lines) if lines else 'The scope shows no line.'}\nThe traces are in {folder}.")
    if not lines and not rough_hz:
        raise InstrumentError(
            f"No line stands above the noise up to {quantity(CLEAR_SHARE * SEARCH_RATES_HZ[0], 'Hz')}. Check the "
            "detector's cable and input, and that the mode is uncooled. With --frequency-hz a weaker one is found."
        )
    return lines


def _line_near(lines: list[Line], rough_hz: float) -> Line | None:
    near = [line for line in lines if abs(line.frequency_hz - rough_hz) < ROUGH_SHARE * rough_hz + line.width_hz]
    return min(near, key=lambda line: abs(line.frequency_hz - rough_hz), default=None)


def _choose(lines: list[Line], strongest: int | None) -> list[Line]:
    if strongest and strongest > len(lines):
        raise InputError(f"--strongest is {strongest}, and only {len(lines)} found. Name each with --frequency-hz.")
    if strongest or all(_DOMINANCE * line.rms_v < lines[0].rms_v for line in lines[1:]):
        return sorted(lines[: strongest or 1], key=lambda line: line.frequency_hz)
    flags = "--frequency-hz for each mode, or --strongest COUNT"
    numbers = ask_numbers("Which of these are to be cooled? [1]", flags, most=len(lines), default="1")
    return sorted({lines[max(round(number), 1) - 1] for number in numbers}, key=lambda line: line.frequency_hz)
