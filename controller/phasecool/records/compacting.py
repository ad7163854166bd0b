"""Choosing what a compact record keeps, within its size."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecool.config import Config
from phasecool.errors import InputError
from phasecool.kernels import ROW, State, Structs
from phasecool.records.blocks import block_type, blocks_of
from phasecool.records.event_lines import line_of
from phasecool.records.space import SAVED_S, allowances, tick_bytes
from phasecool.runner import Event

# An event may arrive this long after the ticks of its time.
_LATEST_EVENT_S = 0.25
_MOST_HELD_BYTES = 256 << 20
_TELLS_OF_MISSING_EVERY_S = 60.0
# The share of the events' savings that a kind may not spend. States go first, since the blocks have them too.
_LEFT_FOR_OTHER_EVENTS = {"state": 0.5, "value": 0.25}
# Without one of these, a report would give a wrong prediction or result.
_ALWAYS_KEPT = ("setting", "sequence")


class Piece(NamedTuple):
    """Part of a run, as it is to be written."""

    rows: Structs
    blocks: Structs | None = None

    @property
    def ticks(self) -> int:
        """How many ticks it stands for."""
        return len(self.rows) if self.blocks is None else int(self.blocks["ticks"].sum())

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + (0 if self.blocks is None else self.blocks.nbytes)

    def split(self, most_rows: int) -> list["Piece"]:
        """Into pieces of up to `most_rows` rows. The first has all the blocks."""
        no_blocks = None if self.blocks is None else self.blocks[:0]
        return [
            Piece(self.rows[start : start + most_rows], no_blocks if start else self.blocks)
            for start in range(0, max(len(self.rows), self.blocks is not None), most_rows)
        ]

    @staticmethod
    def joined(pieces: list["Piece"]) -> "Piece":
        blocks = [each.blocks for each in pieces if each.blocks is not None]
        return Piece(_joined([each.rows for each in pieces]), _joined(blocks) if blocks else None)


def _joined(parts: list[Structs]) -> Structs:
    """Concatenate as bytes, since numpy is slow to join structs field by field."""
    # Flat, because parts of one row each would be joined in Fortran order, which cannot be viewed as structs.
    flat: Structs = np.concatenate([each.ravel().view("B") for each in parts]).view(parts[0].dtype)
    return flat.reshape(-1, *parts[0].shape[1:])


class _Savings:
    """Bytes that come in at a steady rate, up to a limit. It starts full."""

    def __init__(self, bytes_per_s: float) -> None:
        self._bytes_per_s, self._time_s = bytes_per_s, 0.0
        self.bytes = self.most_bytes = bytes_per_s * SAVED_S

    def spend(self, size: float, time_s: float, keeping: float = 0.0) -> bool:
        """Take `size` bytes, or return False if that would leave less than the share `keeping` of the limit."""
        self.bytes = min(self.bytes + self._bytes_per_s * max(0.0, time_s - self._time_s), self.most_bytes)
        self._time_s = max(self._time_s, time_s)
        if self.bytes - size < keeping * self.most_bytes:
            return False
        self.bytes -= size
        return True


class Compactor:
    """Turns ticks into blocks, and keeps those near an event. Raises InputError for a config that cannot fit.

    Ticks are held back until it is known whether an event follows them.
    Routine events may use only half of what is saved, so that a flapping hold does not cost a trip its ticks.
    """

    def __init__(self, config: Config) -> None:
        assert config.record
        self._config, self._block_s, self._around_s = config, config.record.block_s, config.record.around_events_s
        self._for_ticks, self._for_events, self._for_blocks = map(_Savings, allowances(config))
        self._tick_bytes, self._block_bytes = tick_bytes(config), block_type(config).itemsize
        self._tick_s = config.loop.nominal_interval_s
        held_s = self._block_s + self._around_s + _LATEST_EVENT_S
        if held_s / self._tick_s * len(config.modes) * ROW.itemsize > _MOST_HELD_BYTES:
            raise InputError(
                f"At this loop.interval_s, {held_s:.3g} s of ticks would not fit in {_MOST_HELD_BYTES >> 20} MiB. "
                "Lower record.block_s or record.around_events_s."
            )
        self._held: list[Structs] = []
        self._held_bytes = 0
        self._windows: deque[list[float]] = deque()
        """From and until when every tick is kept."""
        self._setting_times_s: list[float] = []
        self._last: Structs | None = None
        """The latest tick that has been passed on."""
        self._missing_events, self._told_s = 0, -math.inf
        self._keep_around(0.0, keeping=0.0)

    def add_event(self, event: Event) -> list[Event]:
        """Note an event. Returns those to write."""
        is_grave = event.state == State.TRIPPED or event.kind == "alarm"
        if event.kind != "value":
            self._keep_around(event.time_s, keeping=0.0 if is_grave else 0.5)
        if event.kind == "setting":
            self._setting_times_s.append(event.time_s)
        size = len(line_of(event))
        if not self._for_events.spend(size, event.time_s, _LEFT_FOR_OTHER_EVENTS.get(event.kind, 0.0)):
            if not (is_grave or event.kind in _ALWAYS_KEPT):
                self._missing_events += 1
                return []
            self._for_ticks.spend(size, event.time_s, keeping=-math.inf)
        is_due = event.time_s > self._told_s + _TELLS_OF_MISSING_EVERY_S
        return [*self._tell_of_missing(event.time_s), event] if is_due else [event]

    def add_rows(self, rows: Structs) -> Piece | None:
        """Take in ticks, shaped (ticks, modes). Returns those whose blocks are now settled."""
        self._held.append(rows)
        self._held_bytes += rows.nbytes
        ripe_s = float(rows["time_s"][-1, 0]) - self._around_s - _LATEST_EVENT_S
        if self._held_bytes > _MOST_HELD_BYTES:  # with no interval, ticks may come faster than was planned for
            return self._pass_on(math.inf)
        is_ripe = self._block_of(self._held[0]["time_s"][0, 0]) < self._block_of(ripe_s)
        return self._pass_on(self._block_of(ripe_s)) if is_ripe else None

    def finish(self) -> tuple[Piece | None, list[Event]]:
        """All that is left. The run's end counts as an event."""
        last = self._held[-1][-1] if self._held else self._last
        end_s = 0.0 if last is None else float(last["time_s"][0])
        self._windows.append([end_s - self._around_s, end_s])
        return self._pass_on(math.inf) if self._held else None, self._tell_of_missing(end_s)

    def _block_of(self, time_s: NDArray[np.float64] | float) -> NDArray[np.float64]:
        return np.floor(np.divide(time_s, self._block_s) + 1e-6)

    def _tell_of_missing(self, time_s: float) -> list[Event]:
        if not self._missing_events:
            return []
        message = f"{self._missing_events} events were left out of the record, to keep to record.most_gb_per_day."
        self._missing_events, self._told_s = 0, time_s
        return [Event(time_s, "warning", "", message)]

    def _keep_around(self, time_s: float, keeping: float) -> None:
        """Pay for the ticks around a time, as far as they are not paid for yet."""
        paid_until_s = self._windows[-1][1] if self._windows else 0.0
        from_s, until_s = max(time_s - self._around_s, paid_until_s), time_s + self._around_s
        if until_s > from_s and self._for_ticks.spend(self._bytes_in(until_s - from_s), time_s, keeping):
            if self._windows and from_s == paid_until_s:
                self._windows[-1][1] = until_s
            else:
                self._windows.append([from_s, until_s])

    def _bytes_in(self, span_s: float) -> float:
        return span_s / self._tick_s * self._tick_bytes

    def _pass_on(self, first_unripe_block: NDArray[np.float64] | float) -> Piece:
        held = _joined(self._held)
        count = int(np.searchsorted(self._block_of(held["time_s"][:, 0]), first_unripe_block))
        rows, self._held = held[:count], [held[count:]] if count < len(held) else []
        self._held_bytes = held[count:].nbytes
        times_s = rows["time_s"][:, 0]
        previous_s = float(times_s[0] if self._last is None else self._last["time_s"][0])
        blocks = blocks_of(rows, self._starts(rows), previous_s, self._config)
        self._last = rows[-1].copy()
        if not self._config.loop.interval_s and times_s[-1] > previous_s:
            self._tick_s = (times_s[-1] - previous_s) / len(rows)
        is_kept = np.zeros(len(rows), bool)
        for from_s, until_s in self._windows:
            is_kept[np.searchsorted(times_s, from_s) : np.searchsorted(times_s, until_s, side="right")] = True
        while len(self._windows) > 1 and self._windows[0][1] < times_s[-1]:
            self._windows.popleft()
        return Piece(rows[is_kept], blocks)

    def _starts(self, rows: Structs) -> NDArray[np.intp]:
        """The rows that start a block: one each `block_s`, and one at each setting, start or stop."""
        times_s, states = rows["time_s"][:, 0], rows["state"]
        is_start = np.diff(self._block_of(times_s), prepend=-math.inf) != 0
        states = np.where(states == State.HOLDING, State.COOLING, states)
        switches = np.flatnonzero((states[1:] != states[:-1]).any(axis=1)) + 1
        settings = np.searchsorted(times_s, [each for each in self._setting_times_s if each <= times_s[-1]])
        self._setting_times_s = [each for each in self._setting_times_s if each > times_s[-1]]
        for row in np.union1d(switches, settings).astype(int).tolist():
            is_start[row] = is_start[row] or self._for_blocks.spend(self._block_bytes, times_s[row])
        return np.flatnonzero(is_start)
