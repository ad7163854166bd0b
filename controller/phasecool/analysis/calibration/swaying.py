"""How the frequency of an undriven mode moves: with its energy, which is the Duffing shift, and by itself."""

import math
from typing import NamedTuple

import numpy as np

from phasecool.analysis.calibration.noise import Floats
from phasecool.analysis.calibration.schedule import Readings, Times
from phasecool.config import LowPass

_BLOCK = 12  # readings
_FEWEST_BLOCKS = 12
_LEAST_COHERENCE = 0.7
_LAG_S, _LEAST_LAG = 0.1, 3
_LEAST_SWAY_HZ = 0.3  # less turns no burst far enough to matter
_SIGNIFICANCE = 4.0
_OUTLIER = 6.0  # in median deviations


class Sway(NamedTuple):
    """Frequencies are those at which the readings turn. A part that was not seen is 0."""

    rest_hz: float
    """At low energy, and at the end of the readings."""
    hz_per_v2: float
    drift_hz_per_rts: float
    amplitudes_v: Floats
    """Each reading's, with what the filter took from a detuned mode put back."""

    @property
    def is_steady(self) -> bool:
        return not (self.hz_per_v2 or self.drift_hz_per_rts)


def fit_sway(times_s: Times, readings: Readings, low_pass: LowPass | None, reach_hz: float) -> Sway | None:
    """From unevenly timed readings. None if they are too few, or keep no phase from one to the next."""
    if (count := (len(readings) - 1) // _BLOCK) < _FEWEST_BLOCKS:
        return None
    spans_s = np.diff(times_s)[: count * _BLOCK].reshape(count, _BLOCK)
    turns = (readings[1:] * readings[:-1].conj())[: count * _BLOCK].reshape(count, _BLOCK)
    trials_hz = np.arange(-reach_hz, reach_hz, min(0.05 / float(np.median(spans_s)), reach_hz / 10))
    matches = np.array([(turns * np.exp(-1j * math.tau * each * spans_s)).real.sum(axis=1) for each in trials_hz])
    is_clear = matches.max(axis=0) > _LEAST_COHERENCE * np.abs(turns).sum(axis=1)
    if is_clear.sum() < max(count / 2, _FEWEST_BLOCKS):
        return None
    turning_hz = trials_hz[matches.argmax(axis=0)]
    left_rad = np.angle(turns * np.exp(-1j * math.tau * turning_hz[:, None] * spans_s))
    turning_hz += left_rad.sum(axis=1) / (math.tau * spans_s.sum(axis=1))
    middles_s = times_s[_BLOCK // 2 :: _BLOCK][:count][is_clear]
    turning_hz, powers_v2 = turning_hz[is_clear], np.abs(turns).mean(axis=1)[is_clear]

    # A block that met an alias, or a wrongly dated reading, stands apart from its neighbours.
    around_hz = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(turning_hz, 2, "reflect"), 5), axis=1)
    is_kept = np.abs(turning_hz - around_hz) <= _OUTLIER * np.median(np.abs(np.diff(turning_hz)))
    middles_s, turning_hz, powers_v2 = middles_s[is_kept], turning_hz[is_kept], powers_v2[is_kept]
    if not _is_swaying(turning_hz):
        return Sway(float(np.median(turning_hz)), 0.0, 0.0, np.abs(readings))
    amplitudes_v = np.abs(readings)
    if low_pass:
        powers_v2 /= low_pass.power_gain(turning_hz)
        amplitudes_v /= np.abs(low_pass.response(np.interp(times_s, middles_s, turning_hz)))
    slope, drift = _fit_changes(turning_hz, powers_v2, float(np.ptp(middles_s)) / (len(middles_s) - 1))
    rest_hz = float(np.median((turning_hz - slope * powers_v2)[middles_s >= middles_s[-1] - 5 * _LAG_S]))
    return Sway(rest_hz, slope, drift, amplitudes_v)


def _is_swaying(turning_hz: Floats) -> bool:
    """Noise and a diffusing phase scatter the blocks too, but each by itself."""
    deviations = turning_hz - turning_hz.mean()
    shared = float(np.mean(deviations[1:] * deviations[:-1]))
    return shared > max(_LEAST_SWAY_HZ**2, max(0.5, _SIGNIFICANCE / math.sqrt(len(deviations))) * deviations.var())


def _fit_changes(turning_hz: Floats, powers_v2: Floats, block_s: float) -> tuple[float, float]:
    """The slope and the drift. Both series wander, so it is their changes that are compared.

    Each change is multiplied by the one a block later, which shares its motion and none of its noise.
    """
    lag = max(_LEAST_LAG, min(round(_LAG_S / block_s), len(turning_hz) // 10))
    shifts_hz, rises_v2 = (each[lag:] - each[:-lag] for each in (turning_hz, powers_v2))

    def shared(first: Floats, second: Floats) -> float:
        return float(first[1:] @ second[:-1] + first[:-1] @ second[1:]) / (2 * len(first) - 2)

    slope = shared(shifts_hz, rises_v2) / max(shared(rises_v2, rises_v2), 1e-300)
    scatter = float(np.std(shifts_hz - slope * rises_v2) * np.std(rises_v2)) * math.sqrt(lag / len(rises_v2))
    slope *= shared(rises_v2, rises_v2) > 0 and abs(shared(shifts_hz, rises_v2)) > _SIGNIFICANCE * scatter
    left_hz = shifts_hz - slope * rises_v2
    variance = max(shared(left_hz, left_hz), left_hz.var() * math.sqrt(lag / len(left_hz)))
    return slope, math.sqrt(variance / ((lag - 1) * block_s))
