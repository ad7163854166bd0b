"""From a monitor's readings to an out-of-loop occupancy."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from phasecool.config import Config, LowPass, Mode
from phasecool.design.tracking import noise_bandwidth_hz

# A mode that is this many corners from the reference of one stage loses 0.5% and 4% of its energy in it.
_RETUNING_CORNERS, _REACH_CORNERS = 0.07, 0.2
_TOLERATED_LOSS = 0.03


class Thermometer(NamedTuple):
    """One monitor's scale and limits."""

    quanta_per_v2: float
    noise_floor: float
    """In quanta."""
    retuning_hz: float
    """Its reference is moved once the mode's is further away than this."""
    reach_hz: float
    """Further than this, its readings are left out."""

    def occupancy(self, x_v: Any, y_v: Any) -> Any:
        """|a|²/2 less the noise floor, so one reading may give less than 0. It takes arrays too."""
        return (x_v * x_v + y_v * y_v) * self.quanta_per_v2 - self.noise_floor


def thermometer_of(config: Config, monitor: Mode, low_pass: LowPass | None) -> Thermometer:
    """For one of `config.monitors`, behind the filter that its instrument really has."""
    interval_s = config.loop.nominal_interval_s
    corner_hz = low_pass.corner_hz / math.sqrt(low_pass.order) if low_pass else 1 / (math.pi * interval_s)
    noise_floor = monitor.noise_density_s * noise_bandwidth_hz(low_pass, interval_s)
    return Thermometer(
        monitor.envelope_per_v**2 / 2, noise_floor, _RETUNING_CORNERS * corner_hz, _REACH_CORNERS * corner_hz
    )


def review_monitor(mode: Mode) -> Iterator[str]:
    """What would bias a mode's out-of-loop temperature."""
    if mode.monitor is None:
        return
    if mode.monitor.is_real and not mode.monitor.noise_v_per_rthz:
        yield "the monitor has no noise_v_per_rthz, so its temperature includes its noise floor. Add it."
    if low_pass := mode.monitor.low_pass:
        width = (mode.cooling_rate_per_s + mode.damping_per_s) / 2 * low_pass.spread_s
        if (loss := width / (1 + width)) > _TOLERATED_LOSS:
            yield (
                f"the monitor's filter cuts off about {loss:.0%} of the cooled mode's energy. "
                f"Raise monitor.bandwidth_hz to {low_pass.corner_hz * width / 0.01:.2g}, for 1%."
            )


def without_detector(config: Config, mode: Mode, reading: float) -> float:
    """The mean |a|²/2 behind a mean raw reading: less the noise floor, and with what the filter cut off the line."""
    low_pass = mode.demodulator.low_pass
    passed = reading - mode.noise_density_s * noise_bandwidth_hz(low_pass, config.loop.nominal_interval_s)
    if not (low_pass and passed > 0):
        return passed
    # passed = n/(1 + half width × spread), and however well the mode is cooled, its half width is D/2n.
    return (passed + math.sqrt(passed**2 + 2 * passed * mode.diffusion_per_s * low_pass.spread_s)) / 2
