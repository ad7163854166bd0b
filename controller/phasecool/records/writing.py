"""Rows, blocks and events into a record."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from phasecool.config import Config, LowPass
from phasecool.kernels import Structs
from phasecool.records import layout
from phasecool.records.columns import columns_of
from phasecool.records.event_lines import line_of
from phasecool.records.ordered_file import PAGE_BYTES, OrderedFile
from phasecool.runner import Event
from phasecool.version import VERSION

_CHUNK_BYTES = 32 << 10
_METADATA_CACHE_BYTES = 256 << 10
# What OrderedFile relies on. With no chunk cache, only the new rows of a chunk are written.
_OPTIONS = {
    "libver": ("earliest", "v108"),
    "alignment_threshold": 1,
    "alignment_interval": PAGE_BYTES,
    "rdcc_nbytes": 0,
}


def skeleton(config: Config, *, dry_run: bool, virtual_clock: bool) -> bytes:
    """A whole record with no ticks."""
    content = io.BytesIO()
    with h5py.File(content, "w", **_OPTIONS) as file:
        file.attrs.update(
            format=layout.FORMAT_NAME,
            format_version=layout.COMPACT_FORMAT_VERSION if config.has_compact_record else layout.FORMAT_VERSION,
            software_version=VERSION,
            config=json.dumps(_without_passwords(config.to_dict()), ensure_ascii=False, indent=1),
            dry_run=int(dry_run),
            virtual_clock=int(virtual_clock),
            dropped_rows=0,
        )
        for name, text in (("start_time", timestamp()), ("status", layout.UNFINISHED), ("message", "")):
            size = layout.TEXT_BYTES[name]
            file.attrs.create(name, _fixed_text([text], size), shape=(), dtype=_text_type(size))
        file["modes/name"] = np.array([mode.name for mode in config.modes], h5py.string_dtype())
        facts = {
            "frequency_hz": [mode.frequency_hz for mode in config.modes],
            "kelvin_per_quantum": [mode.kelvin_per_quantum for mode in config.modes],
            **_filter_facts([mode.demodulator.low_pass for mode in config.modes]),
        }
        for name, column in layout.MODE_FACTS.items():
            dataset = file.create_dataset(f"modes/{name}", data=facts[name], dtype=column.dtype)
            dataset.attrs.update(units=column.units, description=column.description)
        _create_columns(file, "ticks", layout.TICK_COLUMNS, ())
        _create_columns(file, "ticks", layout.mode_columns(config), (len(config.modes),))
        _create_columns(file, "events", layout.EVENT_LINES if config.has_compact_record else layout.EVENT_COLUMNS, ())
        if config.record and config.has_compact_record:
            _create_columns(file, "blocks", layout.BLOCK_COLUMNS, ())
            _create_columns(file, "blocks", layout.averaged(layout.mode_columns(config)), (len(config.modes),))
            file["blocks"].attrs["block_s"] = config.record.block_s
    return content.getvalue()


def timestamp(unix_time_s: float | None = None) -> str:
    """ISO 8601, in local time with its offset."""
    moment = datetime.now(UTC) if unix_time_s is None else datetime.fromtimestamp(unix_time_s, UTC)
    return moment.astimezone().isoformat(timespec="milliseconds")


class Appender:
    """Adds to a record, in memory: the disk changes only when the OrderedFile is committed."""

    def __init__(self, target: OrderedFile, config: Config) -> None:
        self._file = h5py.File(target, "r+", **_OPTIONS)
        cache = self._file.id.get_mdc_config()  # left alone, it would grow with the index
        cache.set_initial_size = True
        cache.initial_size = cache.min_size = cache.max_size = _METADATA_CACHE_BYTES
        self._file.id.set_mdc_config(cache)
        self._ticks, self._events = dict(self._file["ticks"]), dict(self._file["events"])
        self._blocks = dict(self._file.get("blocks", {}))
        self._indices = {mode.name: index for index, mode in enumerate(config.modes)}
        self._config = config

    def append(self, rows: Structs, events: Sequence[Event], attributes: Mapping[str, str | int]) -> None:
        if len(rows):
            _extend(self._ticks, columns_of(rows, self._config))
        if events and "lines" in self._events:
            _extend(self._events, {"lines": np.frombuffer(b"".join(map(line_of, events)), np.uint8)})
        elif events:
            columns = {
                "time_s": np.array([event.time_s for event in events]),
                "mode": np.array([self._indices.get(event.mode, layout.ALL_MODES) for event in events]),
            }
            texts = {name: [getattr(event, name) for event in events] for name in ("kind", "message", "key")}
            texts["value"] = ["" if event.value is None else json.dumps(event.value) for event in events]
            columns |= {name: _fixed_text(each, self._events[name].dtype.itemsize) for name, each in texts.items()}
            _extend(self._events, columns)
        for name, value in attributes.items():
            stored = _fixed_text([value], layout.TEXT_BYTES[name]) if isinstance(value, str) else value
            self._file.attrs.modify(name, stored)
        self._file.flush()

    def add_blocks(self, blocks: Structs) -> None:
        """Add blocks, which are flushed with the next `append`."""
        _extend(self._blocks, {name: blocks[name] for name in self._blocks})

    def set_low_passes(self, low_passes: Sequence[LowPass | None]) -> None:
        """Replace the filters that the config asked for. They are flushed with the next `append`."""
        for name, values in _filter_facts(low_passes).items():
            self._file["modes"][name][:] = values

    def close(self) -> None:
        self._file.close()


def _filter_facts(low_passes: Sequence[LowPass | None]) -> dict[str, list[float]]:
    return {
        "bandwidth_hz": [each.corner_hz if each else math.nan for each in low_passes],
        "filter_order": [each.order if each else 0 for each in low_passes],
    }


def _create_columns(file: h5py.File, group: str, columns: Mapping[str, layout.Column], width: tuple[int, ...]) -> None:
    for name, column in columns.items():
        dtype = np.dtype(column.dtype)
        dataset = file.create_dataset(
            f"{group}/{name}",
            shape=(0, *width),
            maxshape=(None, *width),
            # Rounded down, since a byte more would cost a chunk another page.
            chunks=(max(1, _CHUNK_BYTES // (dtype.itemsize * math.prod(width))), *width),
            dtype=_text_type(dtype.itemsize) if dtype.kind == "S" else dtype,
            fill_time="never",
        )
        dataset.attrs.update(units=column.units, description=column.description)


def _extend(datasets: Mapping[str, h5py.Dataset], columns: Mapping[str, NDArray[Any]]) -> None:
    for name, values in columns.items():
        dataset = datasets[name]
        start = len(dataset)
        dataset.resize(start + len(values), axis=0)
        dataset[start:] = values.astype(dataset.dtype)


def _text_type(size: int) -> h5py.Datatype:
    """UTF-8 that ends in a zero. h5py's own type is padded, and h5dump and MATLAB would show the padding."""
    text = h5py.h5t.C_S1.copy()
    text.set_size(size)
    text.set_cset(h5py.h5t.CSET_UTF8)
    return h5py.Datatype(text)


def _fixed_text(texts: Sequence[str], size: int) -> NDArray[np.bytes_]:
    """UTF-8. Text that does not fit is cut between characters, and ends in "..."."""
    encoded = [text.replace("\0", " ").encode(errors="replace") for text in texts]
    cut = [each if len(each) < size else each[: size - 4].decode(errors="ignore").encode() + b"..." for each in encoded]
    return np.array(cut, h5py.string_dtype(length=size))


def _without_passwords(value: Any) -> Any:
    """A config's tables without any driver's password, since records are passed around."""
    if isinstance(value, dict):
        return {key: _without_passwords(item) for key, item in value.items() if not key.endswith("password")}
    return [_without_passwords(item) for item in value] if isinstance(value, list) else value
