"""The results of a reheat and of a scan, and the events in which a record keeps them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from phasecool.analysis.means import Array
from phasecool.analysis.summary import finite_or_none
from phasecool.runner import Event
from phasecool.showing import Printed, Sheet, modes_frame, optional, remarks
from phasecool.units import quantity


@dataclass(frozen=True)
class ModeHeating:
    """A rate that could not be measured is NaN."""

    name: str
    heating_k_per_s: float
    heating_k_per_s_error: float
    predicted_heating_k_per_s: float


@dataclass(frozen=True, repr=False, eq=False)
class _Measurement(Printed):
    status: str
    """completed; or stopped, tripped or failed, with what had been measured by then."""
    message: str
    warnings: list[str]
    start_s: float
    names: tuple[str, ...]
    """Of the modes."""
    temperature_k: Array
    """Shaped (points, modes)."""
    temperature_k_error: Array

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return {
            name: each.tolist() if isinstance(each, np.ndarray) else each
            for name, each in vars(self).items()
            if name != "names"
        }

    def sheet(self) -> Sheet:
        """Its table, for the commands and the report."""
        return self._sheet()

    def _dataset(self, axis: str, points: Any) -> Any:
        variables = {
            name: ((axis, "mode"), getattr(self, name), {"units": "K"})
            for name in ("temperature_k", "temperature_k_error")
        }
        return optional("xarray").Dataset(variables, {axis: points, "mode": list(self.names)}, {"status": self.status})


@dataclass(frozen=True, repr=False, eq=False)
class ReheatResult(_Measurement):
    """Each mode's heating rate, and its mean temperature at each `time_s` into a release."""

    modes: tuple[ModeHeating, ...]
    time_s: Array
    releases: int
    ended_early: int
    """How many of them were cut short, because a mode got too warm."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"modes": [asdict(mode) for mode in self.modes]}

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each mode, indexed by its name."""
        return modes_frame(self.to_dict()["modes"])

    def to_xarray(self) -> Any:
        """A Dataset of the mean release over `time_s` and `mode`, with the rates."""
        rates = {name: ("mode", [getattr(mode, name) for mode in self.modes]) for name in _RATES}
        return self._dataset("time_s", self.time_s).assign(rates)

    def _sheet(self) -> Sheet:
        rows = [["mode", "heating rate", "from the config"]]
        for mode in self.modes:
            measured = _with_error(mode.heating_k_per_s, mode.heating_k_per_s_error, "K/s")
            rows.append([mode.name, measured, quantity(mode.predicted_heating_k_per_s, "K/s")])
        early = f", of which {self.ended_early} ended early" if self.ended_early else ""
        heading = f"Reheat {self.status}, with {self.releases} release{'s' * (self.releases != 1)}{early}."
        return Sheet(heading, rows, remarks(self.message, self.warnings))


@dataclass(frozen=True, repr=False, eq=False)
class ScanResult(_Measurement):
    """The temperature at each of the `values` that was reached. It is NaN where the guard `tripped`."""

    key: str
    values: Array
    tripped: Array

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"modes": [{"name": name} for name in self.names]}

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each value and mode, indexed by the value."""
        count = len(self.names)
        columns = {
            "value": self.values.repeat(count),
            "mode": list(self.names) * len(self.values),
            "temperature_k": self.temperature_k.ravel(),
            "temperature_k_error": self.temperature_k_error.ravel(),
            "tripped": self.tripped.repeat(count),
        }
        return optional("pandas").DataFrame(columns).set_index("value")

    def to_xarray(self) -> Any:
        """A Dataset over `value` and `mode`."""
        return self._dataset("value", self.values).assign(tripped=("value", self.tripped)).assign_attrs(key=self.key)

    def _sheet(self) -> Sheet:
        rows = [[self.key.rpartition(".")[2], *self.names]]
        for index, value in enumerate(self.values.tolist()):
            pairs = zip(self.temperature_k[index], self.temperature_k_error[index], strict=True)
            cells = ["tripped" if self.tripped[index] else _with_error(*pair, "K") for pair in pairs]
            rows.append([value if isinstance(value, str) else f"{value:g}", *cells])
        return Sheet(f"Scan of {self.key} {self.status}.", rows, remarks(self.message, self.warnings))


Measurement = ReheatResult | ScanResult
_RATES = ("heating_k_per_s", "heating_k_per_s_error", "predicted_heating_k_per_s")


def as_events(result: Measurement, time_s: float) -> Iterator[Event]:
    """A sequence's result, in pieces that fit a record's `value`. docs/records.md gives their form."""

    def event(key: str, value: Any, mode: str = "", message: str = "") -> Event:
        return Event(time_s, "sequence", mode, message, key, value)

    yield event("result", result.start_s)
    if isinstance(result, ScanResult):
        yield event("key", result.key.rpartition(".")[2])
        points = [[*pair] for pair in zip(result.values.tolist(), result.tripped.tolist(), strict=True)]
    else:
        yield event("releases", [result.releases, result.ended_early])
        for mode in result.modes:
            yield event("heating_k_per_s", _short(getattr(mode, name) for name in _RATES), mode.name)
        points = [[each] for each in result.time_s.tolist()]
    for point, temperatures_k, errors_k in zip(points, result.temperature_k, result.temperature_k_error, strict=True):
        yield event("point", point)
        for name, *figures in zip(result.names, temperatures_k, errors_k, strict=True):
            yield event("temperature_k", _short(figures), name)
    for warning in result.warnings:
        yield event("warning", None, message=warning)
    ending = f"{'scan' if isinstance(result, ScanResult) else 'reheat'} {result.status}. {result.message}".strip()
    yield event("end", result.status, message=ending)


def from_events(events: Iterable[Event], names: Sequence[str]) -> Iterator[Measurement]:
    """The results that `as_events` gave. One that a damaged record holds only in part is left out."""
    pieces: dict[str, list[Any]] = {}
    for event in events:
        if event.key == "result":
            pieces = {}
        pieces.setdefault(event.key, []).append(event.message if event.key == "warning" else event.value)
        if event.key == "end":
            try:
                yield _assembled(pieces, event.message.partition(". ")[2], tuple(names))
            except (KeyError, ValueError, TypeError, IndexError):
                continue


def _assembled(pieces: dict[str, list[Any]], message: str, names: tuple[str, ...]) -> Measurement:
    points = pieces.get("point", [])
    figures = np.array(pieces.get("temperature_k", []), float).reshape(len(points), len(names), 2)
    outcome = str(pieces["end"][0]), message, pieces.get("warning", []), float(pieces["result"][0])
    common, axis = (*outcome, names, figures[..., 0], figures[..., 1]), np.array([point[0] for point in points])
    if "key" in pieces:
        return ScanResult(*common, str(pieces["key"][0]), axis, np.array([point[1] for point in points], bool))
    rates = zip(names, np.array(pieces["heating_k_per_s"], float).tolist(), strict=True)
    return ReheatResult(*common, tuple(ModeHeating(name, *each) for name, each in rates), axis, *pieces["releases"][0])


def _short(numbers: Iterable[float]) -> list[float | None]:
    return [finite_or_none(float(f"{number:.8g}")) for number in numbers]


def _with_error(value: float, error: float, unit: str) -> str:
    return f"{quantity(value, unit)} ± {quantity(error, unit)}" if math.isfinite(value) else "–"
