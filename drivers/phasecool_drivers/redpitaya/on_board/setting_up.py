"""What a config comes to when the loop runs on the board: its registers, the program's first memory, and its cost."""

import asyncio
import math
from dataclasses import replace

import numpy as np

from phasecool import InputError
from phasecool.kernels import Structs, new_rows, new_struct
from phasecool.ports import LowPass, Mode, Setup
from phasecool.runner import Configure, Order
from phasecool.units import quantity
from phasecool_drivers.redpitaya import recipe as common
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.client import RegisterClient
from phasecool_drivers.redpitaya.on_board import cost
from phasecool_drivers.redpitaya.on_board.layout import BOARD
from phasecool_drivers.redpitaya.on_board.plans import choose_plan
from phasecool_drivers.redpitaya.three_modes import recipe
from phasecool_drivers.redpitaya.three_modes.plan import Signal

LEAST_PATIENCE_S = 0.02
"""No PC can be relied on to answer more often."""
_SPARE_LINGERING_S = 5.0
# The retunings that centre a one-stage filter on a mode 1.8 corner frequencies away, and the lags waited after each.
_CENTRING_STEPS, _STEP_LAGS = 12, 3


class OnBoard:
    """Constructing it raises InputError for a setup that the board cannot do."""

    def __init__(self, setup: Setup) -> None:
        self.config = config = setup.config
        if config.monitors:
            raise InputError('A loop on the board reads no [mode.monitor]. Leave that out, or set runs_on = "pc".')
        if len(setup.demodulated) != len(config.modes):
            raise InputError(
                'runs_on = "board" needs all modes on one Red Pitaya. Give them that, or set runs_on = "pc".'
            )
        if not config.loop.interval_s:
            raise InputError('With runs_on = "board" the FPGA\'s counter sets the pace. Give loop.interval_s.')
        self.plan = plan = choose_plan(setup)
        self.cost, self.interval_cycles = plan.cost, round(plan.interval_s * reg.CLOCK_HZ)
        self.generators = tuple(reg.address(tone.module) for tone in plan.tones)
        """The addresses of the IQ modules that drive."""
        self.warnings = [*plan.warnings(), *self._review()]

    async def set_up(self, client: RegisterClient) -> None:
        """Leaves every tone off the outputs. The program joins them once it is ready."""
        await client.in_background(lambda: self._write_registers(client))
        await asyncio.sleep(self.plan.settling_s)

    def low_pass(self, mode: Mode) -> LowPass | None:
        return self.plan.told_low_passes[[each.name for each in self.config.modes].index(mode.name)]

    def can_retune(self, mode: Mode) -> bool:
        return True

    def adapted(self, order: Order) -> Order:
        """The order, with the coefficients of a `Configure` adapted to the board.

        The guard's observer learns slowly, so it is spared most readings. A law that models no filter stage is still
        told the lag, so that it can centre the filter on a hot mode. Until then that mode leaks into its neighbours'
        readings, which would pass for growth or give their laws a false frequency. So those laws wait for `centring_s`.
        """
        if not isinstance(order, Configure):
            return order
        told = []
        for each, signal in zip(order.coefficients, self.plan.signals, strict=True):
            constants = None if each.law_constants is None else each.law_constants.copy()
            if constants is not None and "lag_s" in (constants.dtype.names or ()):
                constants["lag_s"] = signal.low_pass.lag_s
            if constants is not None and "centring_s" in (constants.dtype.names or ()):
                constants["centring_s"] = self._centring_s(signal)
            limits = each.limits.copy()
            observer = limits[0]["observer"]
            observer["spacing_s"] = max(observer["spacing_s"], observer["relaxation_s"] / cost.OBSERVATIONS)
            told.append(each._replace(limits=limits, law_constants=constants))
        return replace(order, coefficients=told)

    def essentials(self) -> bytes:
        """What must be the same for a run to join another's program: the modes' wiring, filters and timing."""
        image, inputs = self.image(), [(each.table.input, each.low_pass) for each in self.plan.signals]
        return repr([inputs, self.interval_cycles, self.plan.timer, image["modes"].tolist()]).encode()

    def image(self) -> Structs:
        """The program's memory at its start, but for the key, the identity and the run's own choices."""
        plan, config = self.plan, self.config
        image = new_struct(
            BOARD,
            mode_count=len(config.modes),
            interval_cycles=self.interval_cycles,
            timeout_cycles=round(plan.timeout_s * reg.CLOCK_HZ),
            # The tick that notices may start an interval later, and take up to another.
            patience_cycles=round(max(max(plan.timeout_s, LEAST_PATIENCE_S) - 2 * plan.interval_s, 0) * reg.CLOCK_HZ),
            lingering_s=config.safety.reconnect_for_s + _SPARE_LINGERING_S,
            computing_cycles=round(self.cost.computing_s * reg.CLOCK_HZ),
        )
        board, names = image[0], [mode.name for mode in config.modes]
        board["rows"] = new_rows(len(board["rows"]))
        board["rows"]["true_occupancy"] = np.nan
        board["modes"]["word"][: len(names)] = [reg.frequency_word(mode.frequency_hz) for mode in config.modes]
        plan.describe_inputs(board)
        for driven, table, module in plan.tones:
            mode = board["modes"][names.index(driven.name)]
            mode["iq"], mode["module"], mode["output"] = reg.address(module), module, table.output
            mode["counts_per_v"] = reg.FULL_SCALE_COUNTS / table.full_scale_v
            mode["highest_level"] = int(
                min((table.max_v or math.inf) * mode["counts_per_v"], reg.FULL_SCALE_COUNTS - 1)
            )
        return image

    def _centring_s(self, signal: Signal) -> float:
        """How long the other modes on its input may take to be centred."""
        others = [each for each in self.plan.on_input(signal.table.input) if each is not signal]
        lags_s = [each.low_pass.lag_s for each in others if each.mode.duffing_hz]
        return _CENTRING_STEPS * (_STEP_LAGS * max(lags_s) + 1.5 * self.plan.interval_s) if lags_s else 0.0

    def _write_registers(self, client: RegisterClient) -> None:
        if self.generators:
            common.mute(client, self.generators)
            for output in sorted({tone.table.output for tone in self.plan.tones}):
                self.warnings += common.clear_output(client, output)
            recipe.set_up_tones(client, self.plan)
            common.arm(client, self.plan.timer, {})
        self.plan.set_up_inputs(client)

    def _review(self) -> list[str]:
        tick_s, interval_s, warnings = self.cost.total_s, self.plan.interval_s, []
        if tick_s > cost.SAFE_SHARE * interval_s:
            text = (
                f"A tick would take the board about {quantity(tick_s, 's')}, which is {tick_s / interval_s:.0%} of "
                "loop.interval_s. Lengthen that, or take a simpler law."
            )
            if tick_s > interval_s:
                raise InputError(text)
            warnings.append(f"{text} `phasecool check --connect` measures it.")
        if (
            self.generators
            and self.plan.timeout_s < LEAST_PATIENCE_S
            and not self.config.safety.keep_cooling_without_pc
        ):
            warnings.append(
                f"After losing the PC, the board goes on cooling for up to {quantity(LEAST_PATIENCE_S, 's')}, which is "
                "longer than timeout_s. Its own timer and guard are not affected."
            )
        return warnings
