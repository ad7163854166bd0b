"""What a mode's config comes to in the board's registers, and what the board cannot do."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self, cast

from phasecool import InputError, InstrumentError
from phasecool.config import Loop, MonitoredMode
from phasecool.ports import LowPass, Mode, Setup
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.tables import RedPitayaDemodulatorConfig, RedPitayaGeneratorConfig

LOWEST_HZ, HIGHEST_HZ = 5.0, 25e6
MOST_MODES = 3
_LOWEST_CORNER_HZ = reg.CLOCK_HZ / math.tau / 2**24  # the others are octaves above it
_HIGHEST_SHIFT = 21
_STAGES = 4
_STAGE_ON = 0x80
_SHORTEST_TIMEOUT_S = 1e-4
_LARGEST_I_GAIN = 2**23 - 1
# Below this a tone is too coarse for its amplitude to be right, or for its phase to be measured.
LEAST_FINE_COUNTS = 16
# Nine in ten thermal starts are captured up to these, by benchmarks/redpitaya_capture.py: how far the Duffing shift at
# the bath's energy turns a mode in an interval, and how much the gas changes that turn from one interval to the next.
_MOST_TURN_RAD, _MOST_TURN_CHANGE_RAD = 15.0, 1.5


class Timer(NamedTuple):
    """The registers with which pid0's integrator runs down from full to 0 in a time."""

    setpoint: int
    gain: int

    @classmethod
    def lasting(cls, timeout_s: float) -> Self:
        # The integrator loses setpoint·gain/2³² a cycle. Rounding up keeps the timer within the timeout.
        fall = reg.FULL_INTEGRAL * 2**32 / (timeout_s * reg.CLOCK_HZ)
        setpoint = math.ceil(fall / _LARGEST_I_GAIN)
        return cls(setpoint, math.ceil(fall / setpoint))


class Settings:
    """Of a board with one mode. Raises InputError for a setup that the board cannot do."""

    def __init__(self, setup: Setup) -> None:
        (mode,) = modes_of(setup)
        self.mode = mode
        self.input = cast(RedPitayaDemodulatorConfig, mode.demodulator)
        self.output = cast(RedPitayaGeneratorConfig, mode.generator) if setup.driven else None
        self.timeout_s = setup.config.timeout_s
        self._loop, self.interval_s = setup.config.loop, setup.config.loop.nominal_interval_s
        if problem := next(self._problems(), None):
            raise InputError(f"{mode.name}: {problem}")
        self.word = reg.frequency_word(mode.frequency_hz)

        wanted = wanted_low_pass(mode, self.input, self.interval_s)
        shift = min(max(_nearest_shift(wanted.corner_hz), 0), _HIGHEST_SHIFT)
        self.low_pass = LowPass(_LOWEST_CORNER_HZ * 2**shift, wanted.order)
        self.low_pass_word = int.from_bytes(bytes([_STAGE_ON | shift] * wanted.order), "little")
        self.timer = Timer.lasting(self.timeout_s)

    @property
    def drive_counts(self) -> float:
        """The peak of the drive that gives Γ, in steps of the converter."""
        return _drive_counts(self.mode, self.output) if self.output else 0.0

    def _problems(self) -> Iterator[str]:
        mode, corner_hz = self.mode, self.input.bandwidth_hz
        if not LOWEST_HZ <= mode.frequency_hz <= HIGHEST_HZ:
            yield (
                f"frequency_hz is {mode.frequency_hz:g}, and a Red Pitaya works from {LOWEST_HZ:g} Hz to "
                f"{HIGHEST_HZ / 1e6:g} MHz. Use another instrument."
            )
        if self.input.filter_order > _STAGES:
            yield f"a Red Pitaya has {_STAGES} low-pass stages. Lower filter_order."
        if corner_hz and not 0 <= _nearest_shift(corner_hz) <= _HIGHEST_SHIFT:
            yield (
                f"bandwidth_hz is {corner_hz:g}, and a Red Pitaya has corners from {_LOWEST_CORNER_HZ:.3g} Hz to "
                f"{_LOWEST_CORNER_HZ * 2**_HIGHEST_SHIFT / 1e6:.3g} MHz. Choose one in that range."
            )
        if self.output:
            yield from drive_problems(mode, self.output, self.timeout_s, mode.amplitude_v)

    def warnings(self) -> Iterator[str]:
        """What was rounded, or will work poorly."""
        mode, corner_hz, asked_hz = self.mode, self.low_pass.corner_hz, self.input.bandwidth_hz
        if asked_hz is None:
            yield default_filter_warning(self.low_pass)
        elif abs(corner_hz / asked_hz - 1) > 0.01:
            yield f"bandwidth_hz = {asked_hz:g} becomes {corner_hz:.4g}: a Red Pitaya's corners are octaves apart."
        if (image := abs(self.low_pass.response(2 * mode.frequency_hz))) > 0.05:
            yield f"the filter passes {image:.0%} of the mixer's image at 2Ω. Lower bandwidth_hz or raise filter_order."
        if (self.input.thermal_rms_v or 0) > self.input.full_scale_v / 4:
            yield clipping_warning("the uncooled mode", self.input)
        if self.output and (text := coarse_drive(mode, self.output, "it is coarse and cannot be retuned")):
            yield text
        if text := beyond_capture(mode, self._loop):
            yield text
        actual_hz = reg.frequency_hz(self.word)
        if 0 < 0.1 * mode.cooling_rate_per_s < math.tau * abs(actual_hz - mode.frequency_hz):
            yield f"the reference is at {actual_hz:.3f} Hz: a Red Pitaya's steps are {reg.frequency_hz(1):.3f} Hz."


def modes_of(setup: Setup) -> list[Mode]:
    """With the monitors. Raises InputError for too many, or for one that the board has only half of."""
    modes = {mode.name: mode for mode in (*setup.demodulated, *setup.driven)}
    if len(names := [name for name, mode in modes.items() if not isinstance(mode, MonitoredMode)]) > MOST_MODES:
        raise InputError(
            f"The Red Pitaya at {setup.address} is given {len(names)} modes ({', '.join(names)}), and it can take "
            f"{MOST_MODES}: each needs one of its three IQ modules. Use a second board for the others."
        )
    for mode in modes.values():
        if mode not in setup.demodulated or not (mode in setup.driven or mode.is_open_loop):
            raise InputError(
                f"{mode.name}: a Red Pitaya shares its reference with no other instrument, so the drive would slip. "
                "Give the same board's driver and address in both [mode.demodulator] and [mode.generator]."
            )
    return list(modes.values())


def wanted_low_pass(mode: Mode, table: RedPitayaDemodulatorConfig, interval_s: float) -> LowPass:
    """Unfiltered, the mixer's image at 2Ω is as large as the signal, so there is always a filter."""
    return table.low_pass or LowPass(min(1 / interval_s, mode.frequency_hz / 5), max(2, table.filter_order))


def drive_problems(mode: Mode, table: RedPitayaGeneratorConfig, timeout_s: float, total_v: float) -> Iterator[str]:
    """Why a mode cannot be driven. `total_v` is the sum of the tones on its output."""
    if timeout_s < _SHORTEST_TIMEOUT_S:
        yield f"a Red Pitaya's timer needs {_SHORTEST_TIMEOUT_S:g} s or more. Raise safety.timeout_s."
    if total_v > table.full_scale_v:
        yield (
            f"the drive on out{table.output} needs {total_v:.4g} V, and the Red Pitaya's output reaches "
            f"{table.full_scale_v:g} V. Lower cooling_rate_per_s, or add an amplifier."
        )
    if 0 < _drive_counts(mode, table) < 1:
        yield (
            f"the drive, {mode.amplitude_v:.3g} V, is less than one step of the Red Pitaya's output. "
            "Add an attenuator, and lower rate_per_s_per_v to match."
        )


def impossible_drive(total_v: float, phase_rad: float, table: RedPitayaGeneratorConfig) -> InstrumentError:
    return InstrumentError(
        f"A drive of {total_v:g} V at {phase_rad:g} rad was asked for, and the output reaches "
        f"{table.full_scale_v:g} V. Lower max_v to that."
    )


def coarse_drive(mode: Mode, table: RedPitayaGeneratorConfig, effect: str) -> str | None:
    if not 0 < (counts := _drive_counts(mode, table)) < LEAST_FINE_COUNTS:
        return None
    return (
        f"the drive is only {counts:.2g} steps of the Red Pitaya's output, so {effect}. "
        "Add an attenuator, and lower rate_per_s_per_v to match."
    )


def beyond_capture(mode: Mode, loop: Loop) -> str | None:
    """A warning if the loop is too slow to catch this mode while it is hot."""
    interval_s = loop.nominal_interval_s
    turn_rad = math.tau * abs(mode.duffing_hz) * interval_s
    if mode.is_open_loop or not mode.cooling_rate_per_s:
        return None
    if turn_rad > _MOST_TURN_RAD:
        cause, cure = "its Duffing shift is too large", "Pre-cool it"
    elif turn_rad * math.sqrt(2 * mode.damping_per_s * interval_s) > _MOST_TURN_CHANGE_RAD:
        cause, cure = "the gas moves its Duffing shift too quickly", "Pump down under another feedback"
    else:
        return None
    faster = 'set loop.runs_on = "board" and ' * (loop.runs_on != "board") + "shorten loop.interval_s"
    return (
        f"{cause} for {1 / interval_s:.3g} ticks a second, so over one start in ten from the bath's temperature may "
        f"be lost. {cure}, or {faster}."
    )


def default_filter_warning(low_pass: LowPass) -> str:
    corner_hz, order = low_pass
    return f"there is no bandwidth_hz, so the Red Pitaya filters with {order} stages at {corner_hz:.4g} Hz."


def clipping_warning(subject: str, table: RedPitayaDemodulatorConfig) -> str:
    return (
        f"{subject} will at times clip the Red Pitaya's {table.full_scale_v:g} V input, which holds the drive off. "
        "Attenuate the signal, or use the HV jumpers."
    )


def _drive_counts(mode: Mode, table: RedPitayaGeneratorConfig) -> float:
    return mode.amplitude_v * reg.FULL_SCALE_COUNTS / table.full_scale_v


def _nearest_shift(corner_hz: float) -> int:
    return round(math.log2(corner_hz / _LOWEST_CORNER_HZ))
