"""The guard's constants for one mode, from its config. docs/safety.md gives the reasons."""

import math

from phasecool.config import Config, LowPass, Mode
from phasecool.design.tracking import assumed_noise, noise_bandwidth_hz, retuning_range_hz, stated_delay_s
from phasecool.kernels import LIMITS, Structs, new_struct

# Noise alone takes the energy this many times past its scale once in e²⁵ independent readings.
_NOISE_MARGIN = 25.0
# In power. A noise floor that is stated at half its voltage must not trip.
_NOISE_ALLOWANCE = 3.0
# In amplitude. It leaves room for a detector's gain to wander.
_GROWTH_ALLOWED = 1.15
# Of the bath's energy. A trip below this saves no particle, and a false one ends a night's run.
_HARMLESS_SHARE = 0.1
_VANISHING_FACTOR = 30.0
# Up to this share of the bath's energy, a reading may grow this much in energy by the time that the drive is off.
_WARM_SHARE, _MOST_COOL_GROWTH = 1.2, 4.0
_MOST_DRIVE_ERROR = 4.0  # a step that this many times the stated Γ could cause is no jump
_HEATING_TOLERANCE = 1.25
# In an interval and the lag: a turn that rephasing follows at no cost, and the most that it follows at all.
_SMALL_TURN_RAD, _LARGE_TURN_RAD = 0.3, 1.0
_PROBATION = 20.0  # in relaxation times
_CEILING_SHARE = 0.75  # of the bath's energy. The rest is for the noise of a reading
_MOST_SEARCH_STEPS = 16


def guard_limits(config: Config, mode: Mode, low_pass: LowPass | None, *, can_retune: bool = False) -> Structs:
    """The guard's constants for one mode."""
    interval_s, lag_s = config.loop.nominal_interval_s, low_pass.lag_s if low_pass else 0.0
    rate_per_s = 0.0 if mode.is_open_loop else mode.cooling_rate_per_s
    relaxation_s = 1 / max(rate_per_s + mode.damping_per_s, 1e-9)
    # The quadrature that the drive amplifies grows unseen for this long.
    amplification = math.exp(min(rate_per_s * (interval_s + config.delay_s(mode) + lag_s), 50.0))
    reading_noise = mode.noise_density_s * noise_bandwidth_hz(low_pass, interval_s)
    heating_scale = assumed_noise(config, mode)[0] * relaxation_s * amplification
    noise_scale = _NOISE_ALLOWANCE * reading_noise * amplification
    # However badly a mode is cooled, the drive must not leave it hotter than no drive would.
    hot_scale = mode.bath_occupancy + mode.zero_point + _NOISE_ALLOWANCE * reading_noise
    if mode.quantum:
        hot_scale = max(hot_scale, heating_scale + noise_scale)
    patience_s = min(config.timeout_s, interval_s + max(1 / max(rate_per_s, 1e-9), 2 * interval_s))
    limits = new_struct(
        LIMITS,
        frequency_hz=mode.frequency_hz,
        envelope_per_v=mode.envelope_per_v,
        y_sign=-1.0 if mode.demodulator.conjugate else 1.0,
        phase_offset_rad=math.radians(mode.generator.phase_offset_deg),
        rate_per_s_per_v=mode.rate_per_s_per_v,
        max_amplitude_v=min(rate_per_s / mode.rate_per_s_per_v, mode.generator.max_v or math.inf),
        interval_s=interval_s,
        relaxation_s=relaxation_s,
        patience_s=patience_s,
        frozen_s=patience_s,
        settling_s=5 * lag_s,
        growth_allowed=_GROWTH_ALLOWED,
        cool_growth_allowed=math.sqrt(_MOST_COOL_GROWTH / amplification)
        / math.exp(min(rate_per_s * interval_s / 2, 50.0)),
        noise_margin=_NOISE_MARGIN,
        forgets_s=max(3 * relaxation_s, 4 * interval_s, 6 * lag_s),
        heating_scale=heating_scale,
        noise_scale=noise_scale,
        hot_scale=hot_scale,
        harmless_occupancy=_HARMLESS_SHARE * hot_scale,
        warm_occupancy=_WARM_SHARE * hot_scale,
        recent_s=min(max(relaxation_s / 20, 2 * lag_s, 2 * interval_s), relaxation_s / 2),
        vanishing_factor=_VANISHING_FACTOR * math.exp(min(rate_per_s * interval_s, 50.0)),
        vanishing_s=20 * max(relaxation_s, interval_s, lag_s) if rate_per_s else math.inf,
    )
    parts = {
        "jumps": _jump_constants(config, mode, lag_s),
        "observer": _observer_constants(config, mode, low_pass, relaxation_s),
        "recapture": _recapture_constants(config, mode, low_pass, amplification, can_retune),
    }
    for part, constants in parts.items():
        for name, value in constants.items():
            limits[part][name] = value
    return limits


def _jump_constants(config: Config, mode: Mode, lag_s: float) -> dict[str, float]:
    interval_s = config.loop.nominal_interval_s
    return {
        "interval_s": interval_s,
        "independence": interval_s / (interval_s + lag_s),
        "driven_share": (_MOST_DRIVE_ERROR * math.expm1(min(mode.cooling_rate_per_s * interval_s / 2, 50.0))) ** 2,
        "duffing_rad": abs(math.pi * mode.duffing_hz / mode.bath_occupancy) * interval_s,
        "longest_s": config.safety.longest_glitch_s + 5 * lag_s + interval_s / 2,
    }


def _observer_constants(config: Config, mode: Mode, low_pass: LowPass | None, relaxation_s: float) -> dict[str, float]:
    interval_s, (diffusion_per_s, noise_density_s) = config.loop.nominal_interval_s, assumed_noise(config, mode)
    lag_s, smoothing_s = (low_pass.lag_s, low_pass.spread_s) if low_pass else (0.0, 0.0)
    small, large = (turn_rad / (interval_s + lag_s) for turn_rad in (_SMALL_TURN_RAD, _LARGE_TURN_RAD))
    ticks = max(1, math.ceil(3 * smoothing_s / interval_s - 0.2))  # which leave 5% of the noise's correlation
    return {
        "spacing_s": (ticks - 0.5) * interval_s,
        "lag_s": lag_s,
        "smoothing_s": smoothing_s,
        "stated_delay_s": stated_delay_s(config, mode),
        "relaxation_s": min(relaxation_s, 1000 * ticks * interval_s),
        "damping_per_s": mode.damping_per_s,
        "duffing": abs(math.pi * mode.duffing_hz / mode.bath_occupancy),
        "diffusion_per_s": diffusion_per_s,
        "reading_variance": noise_density_s * noise_bandwidth_hz(low_pass, interval_s),
        "pickup_detuning": min(max(small, 3 * mode.cooling_rate_per_s), large) if mode.cooling_rate_per_s else 0.0,
        # The observer's model is the rougher, the more the drive does within the low-pass's lag.
        "tolerance": _HEATING_TOLERANCE * (1 + mode.cooling_rate_per_s * lag_s) ** 2,
    }


def _recapture_constants(
    config: Config, mode: Mode, low_pass: LowPass | None, amplification: float, can_retune: bool
) -> dict[str, float]:
    relaxation_s = 1 / max(mode.cooling_rate_per_s + mode.damping_per_s, 1e-9)
    ceiling = _CEILING_SHARE * mode.bath_occupancy / amplification
    # Half a step from the reference, the low-pass still passes about half of a mode's power.
    step_hz = (
        2 * low_pass.corner_hz / math.sqrt(low_pass.order) if low_pass and can_retune and mode.tuning.retune else 0.0
    )
    steps = min(int(retuning_range_hz(config, mode) / step_hz), _MOST_SEARCH_STEPS) if step_hz else 0
    return {
        "attempts": config.safety.recapture_attempts,
        "wait_s": config.safety.recapture_wait_s,
        "most_occupancy": 0.8 * ceiling,
        "ceiling": ceiling,
        "probation_s": _PROBATION * relaxation_s,
        "search_step_hz": step_hz,
        "search_steps": steps,
        "dwell_s": 8 * config.loop.nominal_interval_s + (10 * low_pass.lag_s if low_pass else 0.0),
    }


def never_tripping(limits: Structs) -> Structs:
    """A copy under which the guard still holds and caps the drive, but no energy trips it."""
    relaxed = limits.copy()
    relaxed["harmless_occupancy"] = relaxed["vanishing_s"] = math.inf
    return relaxed
