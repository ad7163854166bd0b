"""What a record holds besides its rows: the results of its sequences, and the lab's own values."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from phasecool.analysis import Measurement, from_events
from phasecool.records import Record, stream_events
from phasecool.runner import Event

_MOST_POINTS = 2000
_MOST_MEASUREMENTS = 20


@dataclass
class LoggedCourse:
    """Every so many of a value's entries, each as its time and value."""

    points: list[tuple[float, float]] = field(default_factory=list)
    count: int = 0
    stride: int = 1

    def add(self, time_s: float, value: float) -> None:
        if self.count % self.stride == 0:
            self.points.append((time_s, value))
        self.count += 1
        if len(self.points) > _MOST_POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride


class Notes:
    """A record's logged values, thinned, and its first scans and reheats."""

    def __init__(self, record: Record) -> None:
        self.values: dict[str, LoggedCourse] = {}
        self.measurements: list[Measurement] = []
        self.measurement_count = 0
        for measurement in from_events(self._sequence_events(record), record.modes):
            self.measurement_count += 1
            if self.measurement_count <= _MOST_MEASUREMENTS:
                self.measurements.append(measurement)

    def _sequence_events(self, record: Record) -> Iterator[Event]:
        """The events of scans and reheats. The logged values are collected in the same pass."""
        for event in stream_events(record):
            if event.kind == "sequence":
                yield event
            elif event.kind == "value" and isinstance(event.value, int | float):
                self.values.setdefault(event.key, LoggedCourse()).add(event.time_s, event.value)
