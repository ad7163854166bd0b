"""Figures of a mode's readings in the steady state."""

import math

import numpy as np
from matplotlib.patches import Circle

from phasecool.analysis import Array
from phasecool.analysis.report import ModeAnalysis, SteadyState
from phasecool.units import quantity
from phasecool_console.figures import BLACK, BLUE, ORANGE, RED, literal, new_figure
from phasecool_console.report.plotting import Plot, legend_below, one_panel, positive, prefixed

_SPECTRUM_POINTS = 500
_ALIASES = 200


def phase_space(found: ModeAnalysis) -> Plot:
    period, cloud_v, early_v = found.steady.period, found.steady.cloud_v, found.early_v
    mode, is_cooled = period.mode, period.is_engaged
    figure = new_figure(6.4, 4.0)
    before, after = figure.subplots(1, 2)
    bath_v = math.sqrt(2 * mode.bath_occupancy) / mode.envelope_per_v
    rms_v = math.sqrt(2 * period.reading_occupancy) / mode.envelope_per_v
    reaches_v = (1.15 * max(bath_v, float(np.abs(early_v).max(initial=0))), 3 * rms_v or bath_v)
    titles = (
        f"{literal(mode.name)}: {'before, and the path' if is_cooled else 'first half'}",
        f"{'after' if is_cooled else 'last half'}, {quantity(rms_v, 'V')} RMS",
    )
    for axes, reach_v, title in zip((before, after), reaches_v, titles, strict=True):
        scale, unit = prefixed(reach_v, "V")
        limits = (-reach_v / scale, reach_v / scale)
        axes.set(title=title, xlabel=f"X ({unit})", ylabel=f"Y ({unit})", xlim=limits, ylim=limits, aspect="equal")
        opacity = min(1.0, 20 / math.sqrt(len(cloud_v) + 1))
        axes.plot(*_xy(cloud_v / scale), ".", color=BLUE, ms=2.5, mew=0, alpha=opacity, zorder=3, rasterized=True)
        if axes is before:
            axes.add_patch(Circle((0, 0), bath_v / scale, fill=False, ls="--", color=BLACK, label="the bath's RMS"))
            line, label = ("-", "path") if is_cooled else (".", "first half")
            axes.plot(*_xy(early_v / scale), line, color=ORANGE, lw=0.9, ms=2.5, label=label, rasterized=True)
            axes.plot(*_xy(early_v[:1] / scale), "o", color=RED, ms=5, label="start", zorder=4)
    after.plot([], [], ".", color=BLUE, label="last half, in the loop" if is_cooled else "last half")
    legend_below(figure)
    caption = "The quadratures in the frame of the reference, with detection noise. The two panels differ in scale."
    return Plot("phase-space", "Phase space", figure, caption)


def spectrum(steady: SteadyState) -> Plot:
    period, found = steady.period, steady.spectrum
    mode, low_pass = period.mode, period.mode.demodulator.low_pass
    width_hz = np.nansum([period.cooling_rate_per_s, mode.damping_per_s]) / (2 * math.pi)
    offsets_hz, density = found.offsets_hz, found.density_v2_per_hz
    reach_hz = max(15 * width_hz, 3 * low_pass.corner_hz if low_pass else 0, 20 * (offsets_hz[1] - offsets_hz[0]))
    is_shown = np.abs(offsets_hz) <= reach_hz + abs(offsets_hz[density.argmax()])
    group = math.ceil(is_shown.sum() / _SPECTRUM_POINTS)
    offsets_hz, density = (_grouped(values[is_shown], group) for values in (offsets_hz, density))
    scale, unit = prefixed(float(np.abs(offsets_hz).max()), "Hz")
    title = "spectrum, in the loop" if period.is_engaged else "spectrum"
    figure, axes = one_panel(title, mode, f"offset from the reference ({unit})", "one-sided density (V²/Hz)")
    axes.plot(offsets_hz / scale, positive(density), color=BLUE, lw=1, label="readings")
    if mode.noise_density_s:
        floor = np.full(len(offsets_hz), 2 * mode.noise_density_s / mode.envelope_per_v**2)
        if low_pass:  # what the filter passes beyond half the loop's rate folds back
            aliases_hz = offsets_hz + np.arange(-_ALIASES, _ALIASES + 1)[:, None] / found.step_s
            floor *= low_pass.power_gain(aliases_hz).sum(axis=0)
        axes.plot(offsets_hz / scale, floor, ":", color=BLACK, label="the config's noise floor, filtered")
    axes.set_yscale("log")
    axes.margins(x=0)
    legend_below(figure)
    caption = f"The readings of the last half, through the demodulator's filter: the mean of {found.segments} segments."
    if period.is_engaged:
        caption += " Feedback ties the motion to the detection noise, so the area is no independent thermometer."
    return Plot("spectrum", "Spectrum", figure, caption)


def histogram(steady: SteadyState) -> Plot:
    period = steady.period
    mean_k = period.reading_occupancy * period.mode.kelvin_per_quantum
    scale, unit = prefixed(mean_k, "K")
    title = "energy histogram, in the loop" if period.is_engaged else "energy histogram"
    figure, axes = one_panel(title, period.mode, f"energy / $k_B$ ({unit})", "share of readings")
    edges = np.linspace(0, max(8, math.log(steady.count)), int(np.clip(math.sqrt(steady.count), 8, 40)) + 1)  # in means
    shares = steady.shares(edges * period.reading_occupancy)
    axes.stairs(shares, edges * mean_k / scale, fill=True, color=BLUE, alpha=0.6, label="readings")
    centres = (edges[1:] + edges[:-1]) / 2 * mean_k / scale
    axes.plot(centres, -np.diff(np.exp(-edges)), color=RED, label=f"thermal state at {quantity(mean_k, 'K')}")
    axes.set(yscale="log", ylim=(0.5 / steady.count, 1))
    axes.margins(x=0)
    legend_below(figure)
    caption = (
        f"The {steady.count:,} raw readings of the last half, noise included, beside a thermal state of their mean. "
    )
    if beyond := round(steady.count * (1 - shares.sum())):
        caption += f"{beyond:,} of them lie beyond the axis."
    return Plot("histogram", "Energy histogram", figure, caption)


def _xy(points: Array) -> tuple[Array, Array]:
    return points.real, points.imag


def _grouped(values: Array, size: int) -> Array:
    means: Array = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means
