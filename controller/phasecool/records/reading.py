"""A record's contents, read as they are asked for."""

import copy
import functools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from phasecool.config import LowPass
from phasecool.errors import InputError, suggest
from phasecool.records import layout, migration
from phasecool.records.converting import Logged, as_dataset, as_frame
from phasecool.records.event_lines import events_in
from phasecool.runner import Event
from phasecool.showing import Sheet, Shown, remarks

_T = TypeVar("_T")
_TRIES_WHILE_GROWING = 20
_EVENTS_AT_ONCE = 4096
_EVENT_BYTES_AT_ONCE = 1 << 20
_VALUES_AT_ONCE = 1 << 20  # few enough to be read between two commits of a running recorder
_TEMPERATURES = {"temperature_k": "occupancy", "out_of_loop_temperature_k": "out_of_loop_occupancy"}
# What h5py raises on a file that is not as it should be.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError)


def load(path: str | os.PathLike[str]) -> "Record":
    """Open a record, or raise InputError. One that is still being written is read as far as it has come."""
    return Record(path)


class Record(Shown):
    """A recorded run. `record["time_s"]` is a column, and `record["x_v", "drum"]` is one mode's.

    Columns are read when they are asked for, and the file is not kept open.
    A compact record has a row for each block, with its means.
    """

    path: Path
    status: str
    """completed, stopped, tripped or failed; unfinished if the run was killed or is still going."""
    message: str
    """The cause of a trip or a failure."""
    start_time: datetime
    software_version: str
    config: dict[str, Any]
    """Every key as it was at the start. `load_config` takes it."""
    dry_run: bool
    virtual_clock: bool
    """Whether time was simulated, as in a dry run or a replay."""
    modes: tuple[str, ...]
    """Their names."""
    ticks: int
    """The length of every column."""
    block_s: float | None
    """The length of a compact record's blocks. None if each row is one tick."""
    dropped_rows: int
    """Ticks that ran, but are missing."""
    units: dict[str, str]
    """Of every column, by its name."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on an unknown user
        self._location = self.path.absolute()  # a notebook may change its folder
        _check_is_hdf5(self.path)
        self._known_start: object = None
        start = self._with_file(self._read_outline)
        self._known_start = start if self.ticks else None  # until the first row it may still be corrected

    def __repr__(self) -> str:
        return (
            f"<Record {str(self.path)!r}: {self.status}, {self._length} of {', '.join(map(repr, self.modes))}; "
            f"columns {', '.join(self.units)}>"
        )

    def __iter__(self) -> Iterator[str]:
        """The columns' names."""
        return iter(self.units)

    def __getitem__(self, key: str | tuple[str, str | int]) -> NDArray[Any]:
        column, mode = key if isinstance(key, tuple) else (key, None)
        return self.read([column], mode=mode)[column]

    def read(
        self,
        columns: Iterable[str] | None = None,
        *,
        mode: str | int | None = None,
        start: int | None = None,
        stop: int | None = None,
    ) -> dict[str, NDArray[Any]]:
        """The columns, or all of them, for the rows `[start:stop]`.

        With a mode's name or index, each is shaped (ticks,). Without, those of the modes are shaped (ticks, modes).
        """
        names = [columns] if isinstance(columns, str) else list(self.units if columns is None else columns)
        for name in names:
            if name not in self.units:
                raise InputError(f"A record has no column {name!r}. {suggest(str(name), self.units)}")
        index = slice(None) if mode is None else self._index_of(mode)
        rows = range(self.ticks)[start:stop]
        result: dict[str, NDArray[Any]] = {}
        step = _VALUES_AT_ONCE // max(1, len(names) * len(self.modes))
        for done in range(0, max(len(rows), 1), step):
            part = self._with_file(functools.partial(self._read_rows, names, rows[done : done + step], index))
            for name, values in part.items():
                if name not in result:
                    result[name] = np.empty((len(rows), *values.shape[1:]), values.dtype)
                result[name][done : done + len(values)] = values
        return result

    @functools.cached_property
    def single_ticks(self) -> "Record":
        """A record with a row for each tick that was kept. Unless this one is compact, that is itself."""
        if self.block_s is None:
            return self
        view = copy.copy(self)
        view.block_s, (view.ticks, view.units) = None, self._outlines["ticks"]
        return view

    @functools.cached_property
    def events(self) -> tuple[Event, ...]:
        """Each has `time_s`, `kind`, `mode` (a name, or empty) and `message`. A setting has `key` and `value`."""
        return tuple(stream_events(self))

    @functools.cached_property
    def logged(self) -> dict[str, Logged]:
        """The lab's own values by name, each as the arrays `time_s` and `values`."""
        found: dict[str, list[Any]] = {}
        for event in stream_events(self):
            if event.kind == "value":
                found.setdefault(event.key, []).append((event.time_s, event.value))
        return {name: Logged(*np.array(pairs, float).T) for name, pairs in found.items()}

    def to_pandas(self, columns: Iterable[str] | None = None, start: int | None = None, stop: int | None = None) -> Any:
        """A DataFrame with a row for each tick and mode, indexed by `time_s`. The arguments are those of `read`."""
        return as_frame(self._with_time(columns, start, stop), self.modes)

    def to_xarray(self, columns: Iterable[str] | None = None, start: int | None = None, stop: int | None = None) -> Any:
        """A Dataset over `time_s` and `mode`, with units and the lab's own values."""
        dataset = as_dataset(self._with_time(columns, start, stop), self.modes, self.units, self.logged)
        return dataset.assign_attrs(status=self.status, start_time=self.start_time.isoformat())

    @property
    def _length(self) -> str:
        return f"{self.ticks} {'ticks' if self.block_s is None else 'blocks'}"

    def _with_time(self, columns: Iterable[str] | None, start: int | None, stop: int | None) -> dict[str, NDArray[Any]]:
        return self.read("time_s", start=start, stop=stop) | self.read(columns, start=start, stop=stop)

    def _sheet(self) -> Sheet:
        heading = (
            f"{self.path.name}: {'a dry run' if self.dry_run else 'a run'} of {', '.join(self.modes)} from "
            f"{self.start_time:%Y-%m-%d %H:%M}, {self.status}, with {self._length}."
        )
        return Sheet(heading, [["column", "unit"], *map(list, self.units.items())], remarks(self.message, []))

    def _index_of(self, mode: str | int) -> int:
        if isinstance(mode, str) and mode in self.modes:
            return self.modes.index(mode)
        if isinstance(mode, int | np.integer) and -len(self.modes) <= mode < len(self.modes):
            return int(mode) % len(self.modes)
        raise InputError(f"{self.path} has no mode {mode!r}. {suggest(str(mode), self.modes)}")

    def _with_file(self, read: Callable[[h5py.File], _T]) -> _T:
        """Call `read` on the open file, and again if the file grew meanwhile, which may rearrange its index."""
        for _ in range(_TRIES_WHILE_GROWING):
            size = _size(self._location)
            try:
                # By its name, HDF5 would lock the file, or share the stale view of a notebook's own h5py.File.
                with self._location.open("rb", buffering=0) as raw, h5py.File(raw, "r") as file:
                    if self._known_start and file.attrs.get("start_time") != self._known_start:
                        raise InputError(f"{self.path} has been replaced since it was loaded. Load it again.")
                    result = read(file)
            except _DAMAGE as error:
                if _size(self._location) == size:
                    raise InputError(f"{self.path} is damaged or cut short. Copy it again.") from error
            else:
                if _size(self._location) == size:
                    return result
        raise InputError(f"{self.path} is growing too fast to be read. Wait for its run to end.")

    def _read_outline(self, file: h5py.File) -> object:
        """Returns the start time as it is stored, which tells this run from another of the same name."""
        attributes = file.attrs
        if _text(attributes.get("format", "")) != layout.FORMAT_NAME:
            raise InputError(f"{self.path} is HDF5, but not a phasecool record. For a trace, see `phasecool identify`.")
        if (version := int(attributes["format_version"])) > layout.COMPACT_FORMAT_VERSION:
            raise InputError(
                f"{self.path} is in record format {version}, and this phasecool reads up to "
                f"{layout.COMPACT_FORMAT_VERSION}. Upgrade phasecool."
            )
        self.status, self.message = _text(attributes["status"]), _text(attributes["message"])
        self.start_time = datetime.fromisoformat(_text(attributes["start_time"]))
        self.software_version = _text(attributes["software_version"])
        self.config = dict(json.loads(attributes["config"]))
        self.dry_run, self.virtual_clock = bool(attributes["dry_run"]), bool(attributes["virtual_clock"])
        self.dropped_rows = int(attributes["dropped_rows"])
        self.modes = tuple(map(_text, file["modes/name"]))
        self._kelvin_per_quantum = file["modes/kelvin_per_quantum"][()]
        filters = zip(self.modes, file["modes/bandwidth_hz"], file["modes/filter_order"], strict=True)
        self._low_passes = [LowPass(float(hz), int(order)) if order and hz > 0 else None for _, hz, order in filters]
        size, is_compact = _size(self._location), version == layout.COMPACT_FORMAT_VERSION
        per_tick = layout.MODE_COLUMNS | layout.LEARNED_COLUMNS | layout.MONITOR_COLUMNS
        groups = {"ticks": (layout.TICK_COLUMNS, per_tick)}
        groups |= {"blocks": (layout.BLOCK_COLUMNS, layout.averaged(per_tick))} if is_compact else {}
        self._outlines = {name: _outline(file[name], *each, len(self.modes), size) for name, each in groups.items()}
        self.ticks, self.units = self._outlines["blocks" if is_compact else "ticks"]
        self.block_s = float(file["blocks"].attrs["block_s"]) if is_compact else None
        event_columns = layout.EVENT_LINES if is_compact else layout.EVENT_COLUMNS
        self._event_count = _whole_rows(file["events"], event_columns, (), size)
        return attributes["start_time"]

    def _read_rows(self, names: list[str], rows: range, index: int | slice, file: h5py.File) -> dict[str, NDArray[Any]]:
        result, ticks, part = {}, file["ticks" if self.block_s is None else "blocks"], slice(rows.start, rows.stop)
        for name in names:
            if name in _TEMPERATURES:
                values = ticks[_TEMPERATURES[name]][part] * self._kelvin_per_quantum
            else:
                values = ticks[name][part] if name in ticks else migration.usable(ticks, part)
            if len(values) != len(rows):
                raise ValueError(f"{name} has lost rows")
            result[name] = values if values.ndim == 1 else values[:, index]
        return result

    def _read_lines(self, start: int, file: h5py.File) -> bytes:
        return bytes(file["events/lines"][start : min(start + _EVENT_BYTES_AT_ONCE, self._event_count)])

    def _read_events(self, start: int, file: h5py.File) -> list[Event]:
        rows = slice(start, min(start + _EVENTS_AT_ONCE, self._event_count))
        names = dict(enumerate(self.modes))
        columns = {name: each[rows].tolist() for name, each in file["events"].items() if name in layout.EVENT_COLUMNS}
        events = [
            Event(time_s, _text(kind), names.get(mode, ""), _text(message))  # type: ignore[arg-type]
            for time_s, kind, mode, message in zip(
                *map(columns.__getitem__, ("time_s", "kind", "mode", "message")), strict=True
            )
        ]
        if "key" not in columns:
            return [migration.with_setting(event) for event in events]
        return [
            replace(event, key=_text(key), value=json.loads(value or "null"))
            for event, key, value in zip(events, columns["key"], columns["value"], strict=True)
        ]


def stream_events(record: Record) -> Iterator[Event]:
    """A record's events, read in portions so that memory does not grow with their number."""
    if "blocks" in record._outlines:
        yield from _stream_lines(record)
        return
    for start in range(0, record._event_count, _EVENTS_AT_ONCE):
        yield from record._with_file(functools.partial(record._read_events, start))


def _stream_lines(record: Record) -> Iterator[Event]:
    rest = b""
    for start in range(0, record._event_count, _EVENT_BYTES_AT_ONCE):
        lines, _, rest = (rest + record._with_file(functools.partial(record._read_lines, start))).rpartition(b"\n")
        try:
            events = events_in(lines)
        except (*_DAMAGE, RecursionError) as error:
            raise InputError(f"{record.path} is damaged: its events cannot be read. Copy it again.") from error
        yield from events


def low_passes(record: Record) -> list[LowPass | None]:
    """Each mode's filter, as its instrument really had it."""
    return record._low_passes


def _outline(
    group: h5py.Group,
    shared: dict[str, layout.Column],
    per_mode: dict[str, layout.Column],
    mode_count: int,
    file_bytes: int,
) -> tuple[int, dict[str, str]]:
    """How many rows a group has, and the units of the columns that can be read from it."""
    optional = layout.LEARNED_COLUMNS | layout.MONITOR_COLUMNS
    per_mode = {name: each for name, each in per_mode.items() if name in group or name not in optional}
    rows = min(_whole_rows(group, shared, (), file_bytes), _whole_rows(group, per_mode, (mode_count,), file_bytes))
    units = {name: column.units for name, column in (shared | per_mode).items()}
    units |= {name: "K" for name, occupancy in _TEMPERATURES.items() if occupancy in per_mode}
    return rows, dict(sorted(units.items(), key=lambda item: item[0] in migration.ADDED_COLUMNS))


def _whole_rows(group: h5py.Group, columns: Iterable[str], width: tuple[int, ...], file_bytes: int) -> int:
    """The length of the shortest column, since a kill may come between lengthening one and the next."""
    datasets = [group[name] for name in columns if name in group or name not in migration.ADDED_COLUMNS]
    for dataset in datasets:
        if dataset.shape[1:] != width or (dataset.nbytes > file_bytes and not dataset.id.get_storage_size()):
            raise ValueError(f"{dataset.name} has the wrong shape")
    return min(map(len, datasets))


def _check_is_hdf5(path: Path) -> None:
    try:
        if not path.is_file():
            found = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {found}. Name a file that `phasecool run --record` wrote.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not h5py.is_hdf5(path):
        found = "not HDF5" if _size(path) else "empty"
        raise InputError(f"{path} is not a record: it is {found}. Name a file that `phasecool run --record` wrote.")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
