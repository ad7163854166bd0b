"""How a loop on the board reads its modes: one through an IQ module, and two or three from the scope's ring."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

from phasecool.config import with_low_pass
from phasecool.kernels import Struct, lockin
from phasecool.ports import LowPass, Setup
from phasecool.units import quantity
from phasecool_drivers.redpitaya import recipe as common
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.client import RegisterClient
from phasecool_drivers.redpitaya.on_board import cost
from phasecool_drivers.redpitaya.settings import Settings
from phasecool_drivers.redpitaya.three_modes import recipe
from phasecool_drivers.redpitaya.three_modes.plan import Plan, Signal, Tone

_USUAL_SAMPLES = 256  # a tick; more would delay the drive for no gain
_FLOORED_COUNTS = -0.5  # the level that rounding down leaves in the samples


class IqPlan(Plan):
    """One mode, which iq2 demodulates as it does for a PC. It has none of a `Plan`'s fields that describe the ring."""

    def __init__(self, setup: Setup) -> None:
        self._settings = settings = Settings(setup)
        self.timeout_s, self.interval_s, self.timer = settings.timeout_s, settings.interval_s, settings.timer
        self.signals = [Signal(settings.mode, settings.input, settings.low_pass)]
        self.tones = [Tone(settings.mode, settings.output, reg.IQ0)] if settings.output else []
        self.told_low_passes: list[LowPass | None] = [settings.low_pass]
        self.cost = cost.with_iq(self, setup.config.loop.law)
        self.settling_s = (4 + 2 * settings.low_pass.order) / (math.tau * settings.low_pass.corner_hz)

    def warnings(self) -> Iterator[str]:
        return (f"{self._settings.mode.name}: {text}" for text in self._settings.warnings())

    def set_up_inputs(self, client: RegisterClient) -> None:
        common.set_up_demodulator(client, self._settings)

    def describe_inputs(self, board: Struct) -> None:
        """Fill in the inputs' part of the program's memory."""
        mode, settings = board["modes"][0], self._settings
        board["readout_gain"] = board["memory_samples"] = mode["is_stamped"] = 1
        rms_v_per_count = math.sqrt(2) * settings.input.full_scale_v / reg.FULL_SCALE_COUNTS
        mode["iq_v_per_count"] = cmath.rect(rms_v_per_count, -reg.angle_rad(settings.word, reg.REFERENCE_LAG_CYCLES))


class RingPlan(Plan):
    """Two or three modes, read from the scope's ring.

    With `is_plain`, each has one filter stage that lags by half an interval, whatever its table asks for. That has
    the lag and the noise of an interval's mean, so the law needs no model of the filter, and is told of none.
    """

    settling_s = 0.0

    def __init__(self, setup: Setup, usual_samples: int, *, is_plain: bool) -> None:
        plain = LowPass(1 / (math.pi * setup.config.loop.interval_s), 1)
        self._is_overruled = is_plain and any(mode.demodulator.low_pass for mode in setup.demodulated)
        if is_plain:
            modes = {mode.name: with_low_pass(mode, plain) for mode in setup.config.modes}
            heard, driven = (tuple(modes[mode.name] for mode in each) for each in (setup.demodulated, setup.driven))
            setup = replace(setup, demodulated=heard, driven=driven)
        super().__init__(setup, usual_samples)
        self.told_low_passes = [None if is_plain and each.low_pass == plain else each.low_pass for each in self.signals]
        self.cost = cost.with_ring(self, setup.config.loop.law, self.told_low_passes)
        self._origin = 0

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self._is_overruled:
            yield (
                "At this rate the board has no time for bandwidth_hz and filter_order, so it filters with one stage "
                f"at {quantity(min(each.low_pass.corner_hz for each in self.signals), 'Hz')}."
            )

    def set_up_inputs(self, client: RegisterClient) -> None:
        self._origin = recipe.start_ring(client, self)

    def describe_inputs(self, board: Struct) -> None:
        """Fill in the inputs' part of the program's memory."""
        connectors = [number for number in (1, 2) if self.on_input(number)]
        board["input_count"], board["ring_origin"] = len(connectors), self._origin
        board["decimation_bits"], board["memory_samples"] = self.decimation.bit_length() - 1, self.memory_samples
        board["clipping_counts"] = math.ceil(self.clipping_counts)
        for mode, signal, told in zip(board["modes"], self.signals, self.told_low_passes, strict=False):
            mode["input"] = connectors.index(signal.table.input)
            mode["tone"] = self.on_input(signal.table.input).index(signal)
            mode["peak_v_per_count"] = signal.table.full_scale_v / reg.FULL_SCALE_COUNTS
            mode["dated_back_s"] = 0.0 if told else signal.low_pass.lag_s
        for index, connector in enumerate(connectors):
            bands = [self.band(each, reg.frequency_word(each.mode.frequency_hz)) for each in self.on_input(connector)]
            board["buffers"][index] = reg.BUFFERS[connector - 1]
            board["lock_ins"][index] = lockin.new_lock_in(bands, _FLOORED_COUNTS)[0]


def choose_plan(setup: Setup) -> IqPlan | RingPlan:
    """The ring gets the config's own filters if the tick has time for them, and the finest samples that fit."""
    if len(setup.demodulated) == 1:
        return IqPlan(setup)
    is_asked = any(mode.demodulator.low_pass for mode in setup.demodulated)
    for is_plain in (False, True) if is_asked else (True,):
        for halvings in range(_USUAL_SAMPLES.bit_length()):
            plan = RingPlan(setup, _USUAL_SAMPLES >> halvings, is_plain=is_plain)
            if plan.cost.total_s <= cost.SAFE_SHARE * plan.interval_s:
                return plan
    return plan
