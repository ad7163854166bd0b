"""What the page shows, kept in flat memory. Each frame is whole, so a page can join or miss any."""

import base64
import math
import time
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from phasecool.analysis import finite_or_none
from phasecool.config import Config
from phasecool.design import LAWS, with_heating
from phasecool.kernels import Structs
from phasecool.session import MOST_VALUE_NAMES, Steering
from phasecool_console.folding import FoldedEvents
from phasecool_console.remote.dashboard.history import History
from phasecool_console.remote.dashboard.plots import SPECTRA_SHOWN
from phasecool_console.remote.dashboard.spectra import Curve, Spectra
from phasecool_console.remote.paths import LAW, MODE_KEYS, mode_path, values_by_path
from phasecool_console.remote.telemetry import Telemetry, occupancy_sums

WHOLE_RUN = 0
_SPANS_S = (30, 600, 43200)
_SPECTRUM_POINTS = 500
_SPECTRUM_KEPT_S = 0.45  # so that several pages cost no more than one
_CLOUD_POINTS = 400
_CLOUD_STEP_S = 0.01
_BATCHES_AVERAGED = 10
_EVENTS_SHOWN = 30


class Frames:
    """Gathers the ticks as they come, and makes frames of them. It belongs to one event loop's thread."""

    def __init__(self, steering: Steering, telemetry: Telemetry) -> None:
        self._steering, self._telemetry, self._supervisor = steering, telemetry, telemetry.supervisor
        mode_count = len(self._supervisor.config.modes)
        # Each mode's measured occupancy, each mode's predicted one, and the lab's values.
        columns = 2 * mode_count + MOST_VALUE_NAMES
        self._histories = {span_s: History(span_s, columns) for span_s in _SPANS_S}
        self._histories[WHOLE_RUN] = History(_SPANS_S[0], columns, is_whole=True)
        self._spectra = [Spectra() for _ in range(mode_count)]
        self._drawn_spectra: dict[int, tuple[float, dict[str, Any]]] = {}
        self._cloud = np.zeros((0, mode_count), complex)
        self._cloud_step = -1.0
        self._recent_sums: deque[Structs] = deque(maxlen=_BATCHES_AVERAGED)
        self._events = FoldedEvents(_EVENTS_SHOWN)
        self._event_count = 0
        telemetry.on_rows.append(self._see)

    def frame(self, index: int, span_s: int, value_index: int) -> dict[str, Any]:
        """The run, with the mode and the lab's value of these indices. An index that is out of range counts as 0."""
        config, telemetry, steering = self._supervisor.config, self._telemetry, self._steering
        self._read_events()
        index = index if 0 <= index < len(config.modes) else 0
        mode, values = config.modes[index], values_by_path(steering.settings)
        paths = [LAW, *(mode_path(mode, key) for key in MODE_KEYS)]
        frame = {
            **telemetry.status(),
            "alarm": telemetry.alarm,
            "age_s": finite_or_none(telemetry.age_s),
            "interval_s": config.loop.interval_s,
            "is_simulated": self._supervisor.dry_run or mode.demodulator.is_simulated,
            "is_stopped": steering.is_stopped,
            "is_tripped": steering.is_tripped,
            "starts_in_s": steering.starts_in_s,
            "laws": [*LAWS],
            "settings": [{"path": path, "value": values.get(path)} for path in paths],
            "events": [asdict(line.event) | {"count": line.count} for line in self._events.lines],
            "index": index,
            "modes": [],
        }
        if telemetry.last_tick is None:
            return frame
        bath = mode.bath_occupancy + mode.zero_point
        cloud = self._cloud[:, index] / math.sqrt(bath)
        first = index - index % SPECTRA_SHOWN
        return frame | {
            "modes": telemetry.figures(np.sum(self._recent_sums, axis=0)),
            "bath_k": mode.bath_occupancy * mode.kelvin_per_quantum,
            **_actuator(config, index, telemetry.last_tick),
            **self._curves(index, self._histories.get(span_s, self._histories[WHOLE_RUN]), value_index),
            "spectra": [self._spectrum(each) for each in range(first, min(first + SPECTRA_SHOWN, len(config.modes)))],
            "q": _packed(cloud.real),
            "p": _packed(-cloud.imag),
        }

    def _curves(self, index: int, history: History, value_index: int) -> dict[str, Any]:
        assert self._telemetry.last_tick is not None
        modes, values = self._supervisor.config.modes, self._steering.values
        ago_s, means = history.points(float(self._telemetry.last_tick["time_s"][0]))
        value_index = value_index if 0 <= value_index < len(values) else 0
        measured = [(own - mode.zero_point) * mode.kelvin_per_quantum for mode, own in zip(modes, means, strict=False)]
        return {
            "time_s": _packed(ago_s),
            "measured_k": [_packed(each) for each in measured],
            "predicted_k": _packed(means[len(modes) + index] * modes[index].kelvin_per_quantum),
            "values": list(values.items()),
            "value_index": value_index,
            "logged": _packed(means[2 * len(modes) + value_index], "<f8") if values else "",
        }

    def _spectrum(self, index: int) -> dict[str, Any]:
        drawn_s, drawn = self._drawn_spectra.get(index, (-math.inf, {}))
        if time.monotonic() - drawn_s > _SPECTRUM_KEPT_S or "measured" not in drawn:
            assert self._telemetry.last_tick is not None
            config = self._supervisor.filtered_config
            mode = with_heating(config, config.modes[index], self._telemetry.last_tick["heating_factor"][index])
            drawn = {"index": index, "frequency_hz": mode.frequency_hz}
            if shown := self._spectra[index].shown(mode):
                drawn |= {name: _drawn(getattr(shown, name)) for name in ("measured", "monitor", "uncooled")}
                drawn["is_uncooled_measured"] = shown.is_uncooled_measured
            self._drawn_spectra[index] = time.monotonic(), drawn
        return drawn

    def _read_events(self) -> None:
        now_s = math.inf if self._supervisor.wait(0) else self._supervisor.time_s
        events, self._event_count = self._supervisor.logbook.events_after(self._event_count)
        self._events.add(events, now_s)

    def _see(self, rows: Structs) -> None:
        self._read_events()  # here too, so that the counts are whole for a page that joins late
        sums, times_s = occupancy_sums(rows), rows["time_s"][:, 0]
        self._recent_sums.append(sums)
        # A lab's value holds until its next entry.
        standing = np.full(rows.shape[1] + MOST_VALUE_NAMES, np.nan)
        known = [*self._telemetry.predicted_occupancies(), *self._steering.values.values()]
        standing[: len(known)] = known
        exists = np.isfinite(standing)
        entry = np.hstack([sums[:2], [np.where(exists, standing, 0), exists]])
        for history in self._histories.values():
            history.add(float(times_s[-1]), entry)
        for spectra, mode, own in zip(self._spectra, self._supervisor.config.modes, rows.T, strict=True):
            spectra.add(mode, own)
        steps = times_s // _CLOUD_STEP_S
        picked = rows[np.diff(steps, prepend=self._cloud_step) > 0]
        self._cloud_step = steps[-1]
        envelopes = np.where(picked["usable"], picked["envelope"], np.nan)
        self._cloud = np.concatenate([self._cloud, envelopes])[-_CLOUD_POINTS:]


def _drawn(curve: Curve | None) -> dict[str, str] | None:
    """A spectrum for the page. Neighbours are averaged where there are more than a plot can show."""
    if curve is None:
        return None
    starts = np.arange(0, len(curve[0]), math.ceil(len(curve[0]) / _SPECTRUM_POINTS))
    offsets_hz, density = (np.add.reduceat(each, starts) / np.diff(starts, append=len(each)) for each in curve)
    return {"offset_hz": _packed(offsets_hz), "density": _packed(density)}


def _actuator(config: Config, index: int, tick: Structs) -> dict[str, float | None]:
    """The sum of the tones that share a mode's actuator, and the limit on it."""
    sharing = next(group for group in config.actuators if index in group)
    limit_v = min(config.modes[each].generator.max_v or math.inf for each in sharing)
    return {"actuator_v": float(tick["amplitude_v"][sharing].sum()), "max_v": finite_or_none(limit_v)}


def _packed(values: Structs, kind: str = "<f4") -> str:
    """In base64. Printing thousands of floats would be most of a frame's cost, with the interpreter held."""
    with np.errstate(over="ignore"):
        packed = values.astype(kind)
    packed[~np.isfinite(packed)] = np.nan
    return base64.b64encode(packed.tobytes()).decode()
