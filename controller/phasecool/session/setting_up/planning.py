"""Choosing each mode's Γ and filter, by what they are predicted to reach."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from phasecool.config import Config, LowPass, Mode, with_low_pass, with_low_passes
from phasecool.design import predict
from phasecool.errors import InputError
from phasecool.rig import Rig, WallClock

_MOST_STEP = 0.3  # Γδτ, which costs 17% over continuous updates
_MOST_BLIND = 0.7  # Γ times all the time from a motion to the drive that answers it
_MOST_DEPTH_B = 0.02
_LEAST_SPACING_IN_RATES = 20.0
_CORNER_SHARE = 0.2  # of the distance to the mixer's image or to another mode
# The filter must pass a hot mode, wherever its Duffing shift puts it. More is better, as the bath's energy is a guess.
_LEAST_CORNER_IN_SHIFTS, _USEFUL_CORNER_IN_SHIFTS = 4.0, 50.0
_VOLTAGE_SHARE = 0.98
_TIMEOUT_IN_LIFETIMES = 3.0
_ORDER = 2
_WIDENINGS = (1, 2, 4, 8, 16, 32)
# A gentler drive and a wider filter forgive more, and are worth this much in temperature.
_AFFORDABLE_FOR_RATE, _AFFORDABLE_FOR_FILTER = 1.1, 1.03


class Choice(NamedTuple):
    rate_per_s: float
    limit: str
    """What keeps Γ from being higher."""
    low_pass: LowPass


def needed_timeout_s(interval_s: float, slow_tick_s: float) -> float:
    return Rig.timeout_for(interval_s, 1.5 * slow_tick_s)


def widest_corner_hz(frequencies_hz: list[float], index: int) -> float:
    """The most that keeps the mixer's image and the other modes out of a mode's filter."""
    return _CORNER_SHARE * min(frequencies_hz[index], _spacing_hz(frequencies_hz, index))


def _spacing_hz(frequencies_hz: list[float], index: int) -> float:
    others = (each for place, each in enumerate(frequencies_hz) if place != index)
    return min((abs(each - frequencies_hz[index]) for each in others), default=math.inf)


def widest_filter(config: Config, index: int) -> LowPass:
    """The filter that the config states, or else the widest that is any use."""
    mode = config.modes[index]
    useful_hz = max(1 / config.loop.nominal_interval_s, _USEFUL_CORNER_IN_SHIFTS * abs(mode.duffing_hz))
    corner_hz = min(useful_hz, widest_corner_hz([each.frequency_hz for each in config.modes], index))
    is_order_stated = "filter_order" in mode.demodulator.model_fields_set
    return mode.demodulator.low_pass or LowPass(corner_hz, mode.demodulator.filter_order if is_order_stated else _ORDER)


def with_filters(config: Config, wanted: list[LowPass] | None = None) -> Config:
    """The config with these filters or else the widest, as the instruments round them, and widened if refused."""
    wanted = wanted or [widest_filter(config, index) for index in range(len(config.modes))]
    for factor in _WIDENINGS:
        filters = [
            mode.demodulator.low_pass or LowPass(factor * corner_hz, order)
            for mode, (corner_hz, order) in zip(config.modes, wanted, strict=True)
        ]
        with contextlib.suppress(InputError):
            return Rig(with_low_passes(config, filters), WallClock()).filtered_config()
    return Rig(with_low_passes(config, wanted), WallClock()).filtered_config()  # for its refusal


def loop_limits(config: Config, index: int, timeout_s: float) -> dict[str, float]:
    """The highest Γ, by its reason, whatever the actuator and the noise."""
    mode, interval_s = config.modes[index], config.loop.nominal_interval_s
    spacing = _spacing_hz([each.frequency_hz for each in config.modes], index)
    return {
        "the interval": _MOST_STEP / interval_s,
        "the loop's delay": _MOST_BLIND / (interval_s + config.delay_s(mode) + widest_filter(config, index).lag_s),
        "the slowest ticks": _TIMEOUT_IN_LIFETIMES / timeout_s,
        "the mode's frequency": _MOST_DEPTH_B * mode.omega_rad_per_s,
        "the spacing of the modes": math.tau * spacing / _LEAST_SPACING_IN_RATES,
    }


def share_v(config: Config, index: int) -> float:
    """A mode's even share of its actuator's `max_v`."""
    sharing = next(group for group in config.actuators if index in group)
    return min(config.modes[each].generator.max_v or math.inf for each in sharing) / len(sharing)


def choose(config: Config, index: int, timeout_s: float, given_rate_per_s: float | None) -> Choice:
    """For a calibrated mode. A filter that the config states is kept."""
    mode, widest = config.modes[index], widest_filter(config, index)
    limits = loop_limits(config, index, timeout_s)
    limits["max_v"] = _VOLTAGE_SHARE * share_v(config, index) * mode.rate_per_s_per_v
    limit = min(limits, key=limits.__getitem__)
    rates = [given_rate_per_s] if given_rate_per_s else list(limits[limit] * np.geomspace(1e-3, 1, 40))
    halvings = range(1 if mode.demodulator.low_pass else 8)
    filters = [LowPass(widest.corner_hz / 2**count, widest.order) for count in halvings]
    narrowest_hz = _LEAST_CORNER_IN_SHIFTS * abs(mode.duffing_hz)
    filters = [each for each in filters if each.corner_hz >= narrowest_hz] or filters[:1]
    levels = np.array([[_occupancy(config, mode, rate, each) for each in filters] for rate in rates])
    row = int(np.argmax(levels.min(axis=1) <= _AFFORDABLE_FOR_RATE * levels.min()))
    if row >= len(rates) - 2:  # it is still getting colder at the limit
        row = len(rates) - 1
    else:
        limit = "the detection noise" if mode.damping_per_s < rates[-1] else limit
    column = int(np.argmax(levels[row] <= _AFFORDABLE_FOR_FILTER * levels[row].min()))
    return Choice(float(rates[row]), limit, filters[column])


def _occupancy(config: Config, mode: Mode, rate_per_s: float, low_pass: LowPass) -> float:
    trial = with_low_pass(mode.model_copy(update={"cooling_rate_per_s": rate_per_s}), low_pass)
    return predict(config, trial).occupancy + mode.zero_point
