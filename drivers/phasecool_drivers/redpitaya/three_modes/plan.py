"""What a config comes to on a shared board, what the board cannot do, and what is unwise."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple, cast

from phasecool import InputError
from phasecool.config import MonitoredMode
from phasecool.kernels import lockin
from phasecool.ports import LowPass, Mode, Setup
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya import settings
from phasecool_drivers.redpitaya.tables import RedPitayaDemodulatorConfig, RedPitayaGeneratorConfig
from phasecool_drivers.redpitaya.three_modes import ring

IQS = (reg.IQ0, reg.IQ1, reg.IQ2)
# Finer sampling than the first would leave the ring under 2 ms long.
_DECIMATIONS = [1 << power for power in range(4, 17)]
# Samples in a period of the highest mode: to hold its third harmonic, and to hold the mode wherever it is retuned.
_CLEAR_SAMPLING, _LEAST_SAMPLING = 6.2, 2.5
_HIGHEST_HZ = reg.CLOCK_HZ / _DECIMATIONS[0] / _LEAST_SAMPLING
_NETWORK_SAMPLES = 512  # a tick: two packets
_MOST_SAMPLES = ring.SLOTS // 2  # a tick, which leaves half the ring's time to read them
_CLIPPING_SHARE = 0.98
_HARMFUL_GAIN = 0.1  # of a mode's filter, for a signal that is not that mode


class Signal(NamedTuple):
    """One mode as one input carries it."""

    mode: Mode
    table: RedPitayaDemodulatorConfig
    low_pass: LowPass

    @property
    def is_monitor(self) -> bool:
        return isinstance(self.mode, MonitoredMode)


class Tone(NamedTuple):
    """One mode's drive."""

    mode: Mode
    table: RedPitayaGeneratorConfig
    module: int
    """The IQ that makes it."""


class Plan:
    """Raises InputError for a setup that the board cannot do. `usual_samples` is what a tick can afford to read."""

    def __init__(self, setup: Setup, usual_samples: int = _NETWORK_SAMPLES) -> None:
        self.modes = settings.modes_of(setup)
        self.timeout_s, self.interval_s = setup.config.timeout_s, setup.config.loop.nominal_interval_s
        self._loop = setup.config.loop
        self.timer = settings.Timer.lasting(self.timeout_s)
        self.tones = [
            Tone(mode, cast(RedPitayaGeneratorConfig, mode.generator), module)
            for mode, module in zip(setup.driven, IQS, strict=False)
        ]
        heard = [(mode, cast(RedPitayaDemodulatorConfig, mode.demodulator)) for mode in setup.demodulated]
        _refuse(self._problems(heard))
        self.signals = [Signal(mode, table, self._low_pass(mode, table, heard)) for mode, table in heard]
        self.decimation = self._choose_decimation(usual_samples)
        self.sample_rate_hz = reg.CLOCK_HZ / self.decimation
        if (count := self._samples_a_tick(self.decimation)) > _MOST_SAMPLES:
            raise InputError(
                f"A tick would read {count} samples from the Red Pitaya, and {_MOST_SAMPLES} is the most. "
                "Raise bandwidth_hz, or shorten loop.interval_s."
            )

    def on_input(self, connector: int) -> list[Signal]:
        """The signals on input 1 or 2, in the order of the lock-in's tones."""
        return [signal for signal in self.signals if signal.table.input == connector]

    def step_rad(self, word: int) -> float:
        """How far an oscillator turns in a sample."""
        return reg.angle_rad(word, self.decimation)

    def band(self, signal: Signal, word: int) -> lockin.Band:
        corner_hz, order = signal.low_pass
        return lockin.Band(self.step_rad(word), math.tau * corner_hz / self.sample_rate_hz, order)

    @property
    def memory_samples(self) -> int:
        """How many of the newest samples the readings depend on."""
        return self._memory_samples(self.decimation)

    @property
    def clipping_counts(self) -> float:
        """A sample this large may be the mean of a clipped peak."""
        step_rad = self.step_rad(reg.frequency_word(max(mode.frequency_hz for mode in self.modes)))
        return _CLIPPING_SHARE * reg.FULL_SCALE_COUNTS * ring.averaging_gain(step_rad, self.decimation)

    def spacing_hz(self, frequencies_hz: Sequence[float]) -> float:
        """The least distance between any of these tones, their images and 0 Hz, once they are sampled."""
        parts = [0.0, *frequencies_hz, *(-each for each in frequencies_hz)]
        return min(self._folded_hz(first - second) for first, second in combinations(parts, 2))

    def warnings(self) -> Iterator[str]:
        """What was changed, or will work poorly."""
        for signal in self.signals:
            yield from (f"{signal.mode.name}: {text}" for text in self._review_signal(signal))
        for tone in self.tones:
            coarse = settings.coarse_drive(tone.mode, tone.table, "it is coarse")
            for text in filter(None, (coarse, settings.beyond_capture(tone.mode, self._loop))):
                yield f"{tone.mode.name}: {text}"
        for connector in (1, 2):
            tables = [signal.table for signal in self.on_input(connector)]
            if tables and math.hypot(*(table.thermal_rms_v or 0 for table in tables)) > tables[0].full_scale_v / 4:
                yield settings.clipping_warning(f"the uncooled modes on in{connector}", tables[0])

    def _problems(self, heard: list[tuple[Mode, RedPitayaDemodulatorConfig]]) -> Iterator[str]:
        for mode in self.modes:
            if not settings.LOWEST_HZ <= mode.frequency_hz <= _HIGHEST_HZ:
                yield (
                    f"{mode.name}: frequency_hz is {mode.frequency_hz:g}, and a Red Pitaya that is shared works from "
                    f"{settings.LOWEST_HZ:g} Hz to {_HIGHEST_HZ / 1e6:.2g} MHz. Give this mode a board of its own."
                )
        for connector in (1, 2):
            if len(names := [mode.name for mode, table in heard if table.input == connector]) > lockin.TONES:
                yield f"in{connector} is given {', '.join(names)}, and an input takes {lockin.TONES}. Use the other."
        for (first, table), (second, other) in combinations(heard, 2):
            pair = f"{first.name} and {second.name}"
            if table.input == other.input and table.full_scale_v != other.full_scale_v:
                yield f"{pair} are both on in{table.input}, with different full_scale_v. Give both the same."
            if table.input == other.input and abs(first.frequency_hz - second.frequency_hz) < reg.frequency_hz(2):
                yield f"{pair} have one frequency on one input, so they cannot be told apart. Use both inputs."
        for tone in self.tones:
            sharing = [each for each in self.tones if each.table.output == tone.table.output]
            if any(each.table.full_scale_v != tone.table.full_scale_v for each in sharing):
                yield f"The modes on out{tone.table.output} have different full_scale_v. Give them all the same."
            total_v = sum(each.mode.amplitude_v for each in sharing)
            problems = settings.drive_problems(tone.mode, tone.table, self.timeout_s, total_v)
            yield from (f"{tone.mode.name}: {text}" for text in problems)

    def _low_pass(
        self, mode: Mode, table: RedPitayaDemodulatorConfig, heard: list[tuple[Mode, RedPitayaDemodulatorConfig]]
    ) -> LowPass:
        others_hz = [each.frequency_hz for each, its in heard if its.input == table.input and its is not table]
        spacing_hz = min(abs(mode.frequency_hz - other_hz) for other_hz in (0.0, *others_hz))
        corner_hz, order = settings.wanted_low_pass(mode, table, self.interval_s)
        return LowPass(min(corner_hz, spacing_hz / lockin.LEAST_SPACING_IN_CORNERS), order)

    def _choose_decimation(self, usual_samples: int) -> int:
        """Finer samples are rounded less and alias less, so it is the finest that a tick can afford."""
        period_cycles = reg.CLOCK_HZ / max(mode.frequency_hz for mode in self.modes)
        possible = [each for each in _DECIMATIONS if each * _LEAST_SAMPLING <= period_cycles]
        cheap = next((each for each in possible if self._samples_a_tick(each) <= usual_samples), possible[-1])
        clear = max((each for each in possible if each * _CLEAR_SAMPLING <= period_cycles), default=cheap)
        return min(cheap, clear) if self._samples_a_tick(clear) <= 2 * usual_samples else cheap

    def _memory_samples(self, decimation: int) -> int:
        rad_per_hz = math.tau * decimation / reg.CLOCK_HZ
        low_passes = (signal.low_pass for signal in self.signals)
        return max(lockin.memory(rad_per_hz * corner_hz, order) for corner_hz, order in low_passes)

    def _samples_a_tick(self, decimation: int) -> int:
        return min(self._memory_samples(decimation), math.ceil(self.interval_s * reg.CLOCK_HZ / decimation))

    def _folded_hz(self, frequency_hz: float) -> float:
        return abs(math.remainder(frequency_hz, self.sample_rate_hz))

    def _review_signal(self, signal: Signal) -> Iterator[str]:
        corner_hz, asked_hz = signal.low_pass.corner_hz, signal.table.bandwidth_hz
        if asked_hz is None:
            yield settings.default_filter_warning(signal.low_pass)
        elif corner_hz < 0.99 * asked_hz:
            yield f"bandwidth_hz = {asked_hz:g} becomes {corner_hz:.4g}, to keep the other signals on its input out."
        sources = [(f"the 2Ω tone of {tone.mode.name}", 2 * tone.mode.frequency_hz) for tone in self.tones]
        sharing = [each.mode for each in self.on_input(signal.table.input)]
        sources += [(f"the third harmonic of {mode.name}", 3 * mode.frequency_hz) for mode in sharing]
        for name, frequency_hz in sources:
            folded_hz = self._folded_hz(frequency_hz)
            gain = abs(signal.low_pass.response(folded_hz - signal.mode.frequency_hz))
            if frequency_hz > self.sample_rate_hz / 2 and gain > _HARMFUL_GAIN:
                yield (
                    f"at {self.sample_rate_hz / 1e3:.4g} kS/s, {name} has an alias at {folded_hz / 1e3:.4g} kHz, of "
                    f"which this mode's filter passes {gain:.0%}. Filter the input, or raise filter_order."
                )


def _refuse(problems: Iterator[str]) -> None:
    if problem := next(problems, None):
        raise InputError(problem)
