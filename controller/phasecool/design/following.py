"""What the interval, the lag and the noise add to a mode's steady state.

Lag and noise leave a part of the envelope across the drive's axis, which the drive amplifies. The forms for that part
have the right limits, and between those their constants are fitted to the simulated plant.
"""

import math

from phasecool import theory
from phasecool.config import Config, LowPass, Mode
from phasecool.design.tracking import noise_bandwidth_hz


def stepping_factor(mode: Mode, rate: float, interval_s: float) -> float:
    """The quadrature across the drive's axis grows at Γ − γ, which matters once γ acts within an interval."""
    if mode.damping_per_s * interval_s < 0.01:
        return theory.interval_factor(rate, interval_s)
    growth = rate - mode.damping_per_s
    if abs(growth * interval_s) < 1e-6:
        return 1 + rate * interval_s / 2
    return 1 + rate / growth * (theory.interval_factor(growth, interval_s) - 1)


def aliasing_factor(low_pass: LowPass | None, interval_s: float) -> float:
    """By what factor the noise's density rises when a filter is faster than the readings."""
    readings = low_pass.noise_bandwidth_hz * interval_s if low_pass else 0.0
    return readings / math.tanh(readings) if readings else 1.0


def following_occupancy(
    config: Config, mode: Mode, stepped: float, noise_density_s: float, gain_per_s: float = 0.0
) -> float:
    """Under a drive that follows the readings, smoothed at `gain_per_s` if that is given. Lags are in units of 1/Γ."""
    rate, interval_s, low_pass = mode.cooling_rate_per_s, config.loop.nominal_interval_s, mode.demodulator.low_pass
    x, delay = rate * interval_s, rate * config.delay_s(mode)
    lag, order = (rate * low_pass.lag_s, low_pass.order) if low_pass else (0.0, 1)
    # How long the mode has diffused unseen, and by how much a reading trails an envelope that spins at Γ/2.
    age = delay + lag - (rate * low_pass.spread_s / 2 if low_pass else 0.0)
    trailing_rad = delay / 2 + order * math.atan(lag / (2 * order))
    bandwidth_hz = noise_bandwidth_hz(low_pass, interval_s)
    if gain := gain_per_s * interval_s:
        own_lag = x / math.expm1(min(gain, 50.0))
        lag, age, trailing_rad = lag + 1.4 * own_lag, age + 0.6 * own_lag, trailing_rad + 0.7 * own_lag
        bandwidth_hz = min(bandwidth_hz, aliasing_factor(low_pass, interval_s) * math.tanh(gain / 2) / interval_s)

    # A drive that trails by π/4 only spins the envelope, and takes no energy. Slow updates bring that limit down.
    limit_rad = math.log(2) / 2 + (math.pi / 4 - math.log(2) / 2) / (1 + x * x)
    strain = trailing_rad / limit_rad * max(0.0, 1 - mode.damping_per_s / rate)
    if strain >= 1 or x - mode.damping_per_s * interval_s > 700:
        return math.inf
    share = rate / (rate + mode.damping_per_s)
    lag, delay = min(lag, 4.0), min(delay, 2.0)  # longer ones get here only if the damping holds the mode
    quiet = stepped * (1 + share * min(age, 4.0) * math.exp(strain / 4) / math.cbrt(1 - strain) ** 2)
    if not noise_density_s:
        return quiet
    # Noise of variance s leaves s·n/(s + n) of a level n unknown at a reading, which makes n a quadratic's root.
    at_ticks = (math.exp(max(0.0, x - mode.damping_per_s * interval_s)) + 1) / 2
    noise = (
        noise_density_s
        * bandwidth_hz
        * math.exp(0.55 * (lag - delay))
        * stepping_factor(mode, rate, interval_s)
        / at_ticks
    )
    middle = (quiet + noise * (share * math.exp(0.28 * lag) * at_ticks - 1)) / 2
    root = math.hypot(middle, math.sqrt(quiet * noise))
    return middle + root if middle >= 0 else quiet * noise / (root - middle)
