"""What the report's figures share."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasecool.analysis import Array
from phasecool.config import Mode
from phasecool.units import quantity
from phasecool_console.figures import literal, new_figure


@dataclass(frozen=True)
class Plot:
    """`name` goes into a file's name. The caption is plain text."""

    name: str
    title: str
    figure: Figure
    caption: str


def one_panel(title: str, mode: Mode, x_label: str, y_label: str, width_in: float = 6.4) -> tuple[Figure, Axes]:
    figure = new_figure(width_in, 4.0)
    axes = figure.subplots()
    axes.set(title=f"{literal(mode.name)}: {title}", xlabel=x_label, ylabel=y_label)
    return figure, axes


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The unit in which `size` has up to three digits before the point, and its value: (0.001, "mV")."""
    if not 1e-12 <= size < 1e11:
        return 1.0, unit
    scale = 1000.0 ** math.floor(math.log10(size) / 3)
    return scale, quantity(scale, unit).split()[1]


def positive(values: Array) -> Array:
    """With NaN for what a logarithmic axis cannot show."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def add_occupancy_axis(axes: Axes, mode: Mode) -> None:
    kelvin = mode.kelvin_per_quantum
    axes.tick_params(which="both", right=False)
    both_ways = (lambda k: np.divide(k, kelvin), lambda n: np.multiply(n, kelvin))
    axes.secondary_yaxis("right", functions=both_ways).set_ylabel("occupancy")


def legend_below(figure: Figure, columns: int = 4) -> None:
    """Put the legend under the axes, where it hides no data."""
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower center", ncols=columns)
