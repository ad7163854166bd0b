"""Spectra of a demodulator's complex readings: as measured, and as the config gives them without feedback."""

import math

import numpy as np

from phasecool.analysis.means import Array
from phasecool.config import Mode

_OVERSAMPLING = 16


class Spectrum:
    """Welch's average over segments of `length` ticks. Missing ticks are bridged, up to half of a segment."""

    def __init__(self, length: int, step_s: float) -> None:
        self.length, self.step_s = length, step_s
        self._window = _hann(length)
        self._power = np.zeros(length)
        self._ticks, self._readings_v = np.zeros(0, int), np.zeros(0, complex)
        self.segments = 0

    def add(self, ticks: Array, readings_v: Array) -> None:
        ticks, readings_v = np.append(self._ticks, ticks), np.append(self._readings_v, readings_v)
        while len(ticks) and ticks[-1] >= ticks[0] + self.length - 1:
            half, whole = np.searchsorted(ticks, [ticks[0] + self.length // 2, ticks[0] + self.length])
            if whole > self.length // 2:
                even_v = np.interp(ticks[0] + np.arange(self.length), ticks[: whole + 1], readings_v[: whole + 1])
                self._power += np.abs(np.fft.fft(even_v * self._window)) ** 2
                self.segments += 1
            ticks, readings_v = ticks[max(half, 1) :], readings_v[max(half, 1) :]
        self._ticks, self._readings_v = ticks, readings_v

    @property
    def offsets_hz(self) -> Array:
        """From the demodulator's reference."""
        return np.fft.fftshift(np.fft.fftfreq(self.length, self.step_s))

    @property
    def density_v2_per_hz(self) -> Array:
        """Its integral is the mean of X² + Y², so it is the input's one-sided density, through the filter."""
        return np.fft.fftshift(self._power) * (self.step_s / (self.segments * float(self._window @ self._window)))


def uncooled_density_v2_per_hz(mode: Mode, like: Spectrum, line_hz: float = 0.0) -> Array:
    """What `like` would average to for the mode at its bath's temperature, `line_hz` from the reference.

    It has the same resolution, filter and noise floor, but nothing folds back from beyond half the loop's rate.
    """
    count = like.length * _OVERSAMPLING
    lags_s = np.arange(count) * (like.step_s / _OVERSAMPLING)
    overlap = np.fft.irfft(np.abs(np.fft.rfft(_hann(count), 2 * count)) ** 2)[:count]
    terms = _correlation(mode, lags_s) * np.exp(2j * math.pi * line_hz * lags_s) * overlap / overlap[0]
    terms[0] /= 2  # the negative lags are the conjugates
    line = 2 * lags_s[1] * np.fft.fft(terms).real[np.arange(like.length) - like.length // 2].clip(0)
    density = (2 * (mode.bath_occupancy + mode.zero_point) * line + 2 * mode.noise_density_s) / mode.envelope_per_v**2
    low_pass = mode.demodulator.low_pass
    filtered: Array = density * (low_pass.power_gain(like.offsets_hz) if low_pass else 1.0)
    return filtered


def _correlation(mode: Mode, lags_s: Array) -> Array:
    """⟨a(t)·a*(0)⟩/⟨|a|²⟩ of a thermal Duffing oscillator. Slow damping smears its line, and fast damping shifts it."""
    decay, shift = mode.damping_per_s / 2 or 1e-12, 2 * math.pi * mode.duffing_hz
    root = np.sqrt(decay * (decay - 2j * shift))
    rise = -np.expm1(-2 * root * lags_s)
    correlation: Array = np.exp((decay - 2 * root) * lags_s) / (1 + rise / 2 * ((decay - 1j * shift) / root - 1)) ** 2
    return correlation


def _hann(length: int) -> Array:
    return np.hanning(length + 1)[:-1]
