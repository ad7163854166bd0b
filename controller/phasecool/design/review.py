"""What is unwise in a valid config. Nothing here touches an instrument."""

import math
from collections.abc import Collection, Iterator
from itertools import combinations, permutations

from phasecool.config import Config, LowPass, Mode
from phasecool.design.laws import law_of
from phasecool.design.prediction import better_bandwidth_hz, predict
from phasecool.design.thermometer import review_monitor
from phasecool.design.tracking import retuning_range_hz
from phasecool.errors import InputError
from phasecool.units import quantity

_MOST_RATE_TIMES_INTERVAL = 1.0
_LEAST_SPACING_IN_RATES = 3.0
_DEGENERATE_SPACING_IN_RATES = 0.1
_LEAST_PICKUP_DISTANCE_IN_CORNERS = 3.0
_LAST_STRONG_SIDEBAND = 6  # the nth has up to 1/πn of a tone's size


def review_config(config: Config, retunable: Collection[str] = ()) -> list[str]:
    """The warnings, for a config with its real filters. Raises InputError for modes that cannot be cooled together.

    `retunable` names the modes whose instruments can retune.
    """
    warnings = [f"{mode.name}: {text}" for mode in config.modes for text in _review_mode(config, mode)]
    if config.timeout_s < 3 * config.loop.interval_s:
        warnings.append("safety.timeout_s is under three intervals, so one slow tick may end the run. Raise it.")
    return [*warnings, *_review_spacing(config), *_review_tones(config, retunable)]


def highest_rate_per_s(config: Config, interval_s: float, delay_s: float, low_pass: LowPass | None) -> float:
    """The Γ above which the review warns of the interval, the delay or the filter."""
    law, lag_s = law_of(config), low_pass.lag_s if low_pass else 0.0
    return 1 / max(
        interval_s / _MOST_RATE_TIMES_INTERVAL, delay_s / law.most_rate_times_delay, lag_s / law.most_rate_times_lag
    )


def followable_detuning_hz(config: Config, mode: Mode) -> float:
    """The detuning that the config's law follows without retuning."""
    return min(law_of(config).reach_rad_per_s(config, mode) / (2 * math.pi), retuning_range_hz(config, mode))


def _review_mode(config: Config, mode: Mode) -> Iterator[str]:
    yield from review_monitor(mode)
    for role, table in (("demodulator", mode.demodulator), ("generator", mode.generator), ("monitor", mode.monitor)):
        if table and table.is_simulated and table.address:
            yield f'the {role} has an address, but its driver is "sim", so the instrument is not used. Set driver.'
    if mode.is_open_loop:
        yield "there is no generator, so the phases are only logged."
        if mode.demodulator.thermal_rms_v is None:
            yield "there is no thermal_rms_v, so temperatures assume 1 V."
        return
    rate = mode.cooling_rate_per_s
    if rate == 0:
        return
    interval_s, delay_s = config.loop.nominal_interval_s, config.delay_s(mode)
    law, low_pass = law_of(config), mode.demodulator.low_pass
    if rate * interval_s > _MOST_RATE_TIMES_INTERVAL:
        advice = f"Keep it below {_MOST_RATE_TIMES_INTERVAL:g}."
        yield f"Γ is too high for the interval: Γδτ = {rate * interval_s:.2g}. {advice}"
    if rate * delay_s > law.most_rate_times_delay:
        yield f"Γ is too high for the delay: Γτ = {rate * delay_s:.2g}. Keep it below {law.most_rate_times_delay:g}."
    if low_pass and rate * low_pass.lag_s > law.most_rate_times_lag:
        yield (
            f"Γ is too high for the filter: Γ times its lag is {rate * low_pass.lag_s:.2g}, and the loop diverges "
            'near 2. Raise bandwidth_hz, or use law = "kalman".'
        )
    if not law.tracks_frequency and 4 * math.pi * abs(mode.duffing_hz) * (interval_s + delay_s) > 1:
        yield 'the Duffing shift turns the phase too far between ticks. Use law = "kalman", which tracks it.'
    if low_pass and (ripple := abs(low_pass.response(2 * mode.frequency_hz))) > 0.1:
        yield f"the filter passes {ripple:.0%} of the ripple at 2Ω, which can trip the guard. Lower bandwidth_hz."
    if corner_hz := better_bandwidth_hz(config, mode):
        yield f"the filter is faster than the readings, which adds noise. Lower bandwidth_hz to about {corner_hz:.2g}."
    cold = predict(config, mode).occupancy + mode.zero_point
    if not cold < 1.05 * (mode.bath_occupancy + mode.zero_point) and not mode.quantum:
        yield "these settings are predicted to leave the mode warmer than no drive would. Lower Γ."
    elif (
        config.safety.timeout_s and cold > 0 and rate * config.timeout_s > max(3, math.log(mode.bath_occupancy / cold))
    ):
        yield f"a drive left on for timeout_s would heat past the bath. Use about {3 / rate:.2g}, or leave it out."


def _review_spacing(config: Config) -> Iterator[str]:
    for sharing in config.actuators:
        modes = [config.modes[index] for index in sharing]
        for first, second in combinations([mode for mode in modes if not mode.is_open_loop], 2):
            rate = max(first.cooling_rate_per_s, second.cooling_rate_per_s)
            spacing = abs(first.omega_rad_per_s - second.omega_rad_per_s)
            pair = f"{first.name} and {second.name}"
            if spacing < _DEGENERATE_SPACING_IN_RATES * rate:
                raise InputError(
                    f"{pair} are degenerate, and one actuator cannot cool both. Split their frequencies, or if "
                    "they have separate actuators, name each in generator.actuator."
                )
            if spacing < _LEAST_SPACING_IN_RATES * rate * (1 - 1e-6):
                yield (
                    f"{pair} are only {spacing / rate:.2g}Γ apart, so each one's tone heats the other. "
                    f"Keep Γ below {spacing / _LEAST_SPACING_IN_RATES:.3g}."
                )


def _review_tones(config: Config, retunable: Collection[str]) -> Iterator[str]:
    """Where one mode's tone, or a sideband of it, falls on another mode of the same actuator."""
    for sharing in config.actuators:
        modes = [config.modes[index] for index in sharing if not config.modes[index].is_open_loop]
        for driven, other in permutations(modes, 2):
            distance_hz = abs(2 * driven.frequency_hz - other.frequency_hz)
            corner_hz = other.demodulator.bandwidth_hz or other.cooling_rate_per_s / math.tau
            if driven.cooling_rate_per_s and distance_hz < _LEAST_PICKUP_DISTANCE_IN_CORNERS * corner_hz:
                yield (
                    f"the 2Ω tone of {driven.name} is only {quantity(distance_hz, 'Hz')} from {other.name}, so any "
                    "pickup of it reads as that mode, and any force from it heats that mode. Move their frequencies, "
                    f"or lower the bandwidth_hz of {other.name}."
                )
        for first, second in combinations(modes, 2):
            # A tone that follows a detuning by steps of its phase has sidebands at multiples of the tick rate.
            is_retuned = all(mode.name in retunable and mode.tuning.retune for mode in (first, second))
            if is_retuned and law_of(config).tracks_frequency:
                continue
            beat_hz, interval_s = 2 * abs(first.frequency_hz - second.frequency_hz), config.loop.interval_s
            sideband = round(beat_hz * interval_s)
            width_hz = _LEAST_SPACING_IN_RATES * max(first.cooling_rate_per_s, second.cooling_rate_per_s) / math.pi
            if 1 <= sideband <= _LAST_STRONG_SIDEBAND and abs(beat_hz - sideband / interval_s) < width_hz:
                yield (
                    f"the tones of {first.name} and {second.name} are {sideband} times the tick rate apart, so the "
                    "phase steps that follow one mode's detuning drive the other. "
                    f"Make loop.interval_s about {(sideband + 0.5) / beat_hz:.3g}."
                )
