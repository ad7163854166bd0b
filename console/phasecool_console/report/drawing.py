"""Which figures a record gives, rendered."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from phasecool.analysis.report import Analysis, ModeAnalysis, OnProgress
from phasecool_console.figures import GREY, literal, render, style
from phasecool_console.report import sequence_plots, steady_plots, time_plots
from phasecool_console.report.plotting import Plot

_FEWEST_BINNED = 16
_STAMP_HEIGHT = 0.035


@dataclass(frozen=True)
class Picture:
    """`mode` is an index, or None for the whole run. `contents` has the file's bytes for each format."""

    mode: int | None
    name: str
    title: str
    caption: str
    is_wide: bool
    contents: dict[str, bytes]


def draw(analysis: Analysis, formats: Sequence[str], on_progress: OnProgress) -> list[Picture]:
    record, pictures = analysis.record, []
    # A figure that is pasted elsewhere still says where it came from.
    stamp = f"{printable(record.path.name)}, {record.start_time:%Y-%m-%d %H:%M}{', dry run' if record.dry_run else ''}"
    with style(), np.errstate(all="ignore"):
        for index, found in enumerate(analysis.modes):
            on_progress("drawing", index / len(analysis.modes))
            pictures += [_rendered(plot, index, stamp, formats) for plot in _plots(found)]
        if analysis.modes and not record.virtual_clock:
            pictures.append(_rendered(time_plots.timing(analysis), None, stamp, formats))
        for count, result in enumerate(analysis.notes.measurements, 1):
            if len(result.temperature_k):
                pictures.append(
                    _rendered(sequence_plots.measurement(result, f"sequence-{count}"), None, stamp, formats)
                )
        if analysis.modes and analysis.notes.values:
            pictures.append(_rendered(sequence_plots.logged_values(analysis), None, stamp, formats))
    return pictures


def printable(text: str) -> str:
    """With `?` for any bytes of a file's name that are not text."""
    return text.encode(errors="replace").decode()


def _plots(found: ModeAnalysis) -> Iterator[Plot]:
    steady = found.steady
    yield time_plots.temperature(found)
    if found.cooling:
        yield time_plots.cooling(found.cooling)
    if steady.count and steady.period.reading_occupancy > 0:
        yield steady_plots.phase_space(found)
        if steady.spectrum.segments:
            yield steady_plots.spectrum(steady)
        if steady.count >= _FEWEST_BINNED:
            yield steady_plots.histogram(steady)
    if found.reheating:
        yield time_plots.reheating(found.reheating)
    if found.has_followed_heating:
        yield time_plots.heating(found)
    if np.isfinite(found.course.means["estimated_frequency_hz"]).any():
        yield time_plots.frequency(found)


def _rendered(plot: Plot, mode: int | None, stamp: str, formats: Sequence[str]) -> Picture:
    figure = plot.figure
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - _STAMP_HEIGHT))
    figure.text(0.995, 0.99, literal(stamp), ha="right", va="top", size=7, color=GREY)
    contents = {kind: render(figure, kind) for kind in formats}
    return Picture(mode, plot.name, plot.title, plot.caption, figure.get_figwidth() > 8, contents)
