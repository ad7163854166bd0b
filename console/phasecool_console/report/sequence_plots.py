"""Figures of a reheat, of a scan, and of the lab's own values."""

import numpy as np
from matplotlib.figure import Figure

from phasecool.analysis import Measurement, ReheatResult, ScanResult
from phasecool.analysis.report import Analysis
from phasecool.units import with_error
from phasecool_console.figures import BLACK, BLUE, RED, literal, new_figure
from phasecool_console.report.plotting import Plot, positive, prefixed

_COLUMNS = 3
_LOGARITHMIC_FROM = 30  # the highest over the lowest
_FEW_POINTS = 100
_LARGEST_DRAWN = 1e100  # a gauge may send the largest float for "no reading", which overflows an axis


def measurement(result: Measurement, name: str = "") -> Plot:
    """A scan or a reheat, with a panel for each mode."""
    count = len(result.names)
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    figure = new_figure(6.4 if count == 1 else 10.5, 0.4 + 3.4 * rows)
    for index in range(count):
        figure.add_subplot(rows, columns, index + 1)
    if isinstance(result, ScanResult):
        _draw_scan(figure, result)
        caption = "The temperature less the detection noise, with one error, which allows for correlated samples."
        return Plot(name or "scan", "Scan", figure, caption)
    _draw_reheat(figure, result)
    caption = (
        "The mean of the raw readings over all releases, with the detection noise. The points share their releases, "
        "so they stray together. The lines start at the first point, and leave out the damping."
    )
    return Plot(name or "reheat", "Reheat", figure, caption)


def _draw_reheat(figure: Figure, result: ReheatResult) -> None:
    times_s = result.time_s
    for axes, mode, means_k, errors_k in zip(
        figure.axes, result.modes, result.temperature_k.T, result.temperature_k_error.T, strict=True
    ):
        kelvin, unit = prefixed(float(np.nan_to_num(means_k).max()), "K")
        second, time_unit = prefixed(float(times_s.max()), "s")
        axes.set(xlabel=f"time since the drive stopped ({time_unit})", ylabel=f"temperature ({unit})")
        axes.set_title(f"{literal(mode.name)}: mean of {result.releases} releases")
        axes.errorbar(times_s / second, means_k / kelvin, errors_k / kelvin, fmt="o", ms=3.5, lw=0.8, color=BLUE)
        measured = f"measured: {with_error(mode.heating_k_per_s, mode.heating_k_per_s_error)} K/s"
        for rate, label, style, colour in (
            (mode.heating_k_per_s, measured, "-", RED),
            (mode.predicted_heating_k_per_s, f"from the config: {mode.predicted_heating_k_per_s:.3g} K/s", "--", BLACK),
        ):
            if np.isfinite(rate):
                line_k = means_k[0] + rate * (times_s - times_s[0])
                axes.plot(times_s / second, line_k / kelvin, style, color=colour, label=label)
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.legend(loc="upper left")


def _draw_scan(figure: Figure, result: ScanResult) -> None:
    is_text = result.values.dtype.kind == "U"
    places = np.arange(len(result.values)) if is_text else result.values
    for axes, name, means_k, errors_k in zip(
        figure.axes, result.names, result.temperature_k.T, result.temperature_k_error.T, strict=True
    ):
        kelvin, unit = prefixed(float(np.nan_to_num(means_k).max()), "K")
        axes.set(title=literal(name), xlabel=literal(result.key.rpartition(".")[2]), ylabel=f"temperature ({unit})")
        axes.errorbar(places, means_k / kelvin, errors_k / kelvin, fmt="o", ms=4, lw=1, capsize=2, color=BLUE)
        if _is_wide(means_k):
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
        if is_text:
            axes.set_xticks(places, map(literal, result.values))
        elif _is_wide(places):
            axes.set_xscale("log")
        if len(tripped := places[result.tripped]):
            top = axes.get_xaxis_transform()
            axes.plot(tripped, [0.95] * len(tripped), "x", color=RED, transform=top)
            for place in tripped:
                axes.text(place, 0.91, "tripped", color=RED, rotation=90, ha="center", va="top", transform=top)


def logged_values(analysis: Analysis) -> Plot:
    values = analysis.notes.values
    figure = new_figure(10.5, 2.4 + 1.3 * len(values))
    first, *others = figure.subplots(1 + len(values), sharex=True, height_ratios=[1.6] + [1] * len(values))
    for found in analysis.modes:
        mode, means = found.steady.period.mode, found.course.means
        first.plot(means["time_s"], positive(means["occupancy"] * mode.kelvin_per_quantum), label=literal(mode.name))
    first.set(ylabel="temperature (K)", yscale="log")
    first.legend(ncols=8, loc="upper right")
    for axes, (name, course) in zip(others, values.items(), strict=True):
        times_s, numbers = np.transpose(course.points)
        numbers[abs(numbers) > _LARGEST_DRAWN] = np.nan
        axes.plot(times_s, numbers, color=BLACK, lw=0.9, marker="o" if len(numbers) < _FEW_POINTS else "", ms=3)
        axes.set(title=literal(name), yscale="log" if _is_wide(numbers) else "linear")
    others[-1].set_xlabel("time (s)")
    caption = "Each value up to ±1e100, at the time that it was logged. Of over 2000 entries, every so many are drawn."
    return Plot("values", "The lab's own values", figure, caption)


def _is_wide(values: np.ndarray) -> bool:
    """Whether they need a logarithmic axis, and can have one."""
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.max() > _LOGARITHMIC_FROM * finite.min() > 0)
