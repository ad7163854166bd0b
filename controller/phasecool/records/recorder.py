"""Recording a run from a thread of its own, so that no state of the disk holds up the supervisor."""

import atexit
import contextlib
import io
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from phasecool.config import Config, LowPass
from phasecool.errors import InputError
from phasecool.kernels import ROW, Structs
from phasecool.records.compacting import Compactor, Piece
from phasecool.records.ordered_file import OrderedFile, write_at
from phasecool.records.space import check_space
from phasecool.records.writing import Appender, skeleton, timestamp
from phasecool.runner import Event

_COMMIT_INTERVAL_S = 0.2
_BACKLOG_BYTES = 64 << 20
_BACKLOG_EVENTS = 100_000
# One commit's share of the backlog. It bounds how long HDF5 holds the GIL, which the watchdog needs.
_COMMIT_BYTES = 4 << 20
_COMMIT_EVENTS = 2000
_PATIENCE_S = 10.0
"""A disk that finishes no commit in this time is not waited for."""


class Recorder:
    """Creates the file, or raises InputError. From then on nothing raises: what cannot be written is counted."""

    def __init__(self, path: str | os.PathLike[str], config: Config, *, dry_run: bool, may_wait: bool) -> None:
        """`may_wait` says that the clock is virtual, so that waiting for a slow disk beats dropping rows."""
        self.path, self._config, self._may_wait = Path(os.path.expanduser(path)), config, may_wait  # noqa: PTH111
        self._compactor = Compactor(config) if config.has_compact_record else None
        short_of_space = check_space(self.path, config)
        content = skeleton(config, dry_run=dry_run, virtual_clock=may_wait)
        self._disk, self._skeleton_bytes = _create(self.path, content), len(content)
        self._open()
        self._changed = threading.Condition()
        self._in_hdf5 = threading.Lock()
        self._pieces: deque[Piece] = deque()
        self._events: deque[Event] = deque()
        self._attributes: dict[str, str | int] = {}
        self._low_passes: deque[Sequence[LowPass | None]] = deque()
        self._problems: deque[str] = deque([short_of_space] if short_of_space else [])
        self._backlog_bytes = self._written_ticks = self._dropped_events = 0
        self._ending: tuple[str, str, int] | None = None
        self._progress_s = time.monotonic()
        self._has_start = may_wait
        self._is_failing = self._is_dropping = self._is_abandoned = False
        self._thread = threading.Thread(target=self._run, name="phasecool recorder", daemon=True)
        self._thread.start()
        # HDF5 would crash at exit on a file that is still open.
        atexit.register(self._abandon)

    def add_rows(self, rows: Structs) -> None:
        """Take in ticks, shaped (ticks, modes)."""
        with self._changed:
            if not self._has_start and len(rows):  # connecting came between the file's creation and time 0
                self._has_start = True
                self._attributes["start_time"] = timestamp(time.time() - float(rows["time_s"][-1, 0]))
            while self._may_wait and self._backlog_bytes > _COMMIT_BYTES and self._is_worth_waiting():
                self._changed.notify_all()
                self._changed.wait(_COMMIT_INTERVAL_S)
            self._queue(self._compactor.add_rows(rows) if self._compactor and len(rows) else Piece(rows))

    def add_event(self, event: Event) -> None:
        with self._changed:
            for each in self._compactor.add_event(event) if self._compactor else [event]:
                if len(self._events) < _BACKLOG_EVENTS:
                    self._events.append(each)
                else:
                    self._dropped_events += 1

    def set_low_passes(self, low_passes: Sequence[LowPass | None]) -> None:
        """Each mode's filter, as its instrument really has it. Call it before the first rows."""
        self._low_passes.append(low_passes)

    def take_problem(self) -> str | None:
        """The next warning about the disk. Each is given once, and `close` may add more."""
        return self._problems.popleft() if self._problems else None

    def close(self, status: str, message: str, ticks: int) -> int:
        """Finish the file, as far as the disk allows. Of the `ticks` that ran, returns how many it lacks."""
        with self._changed:
            if self._compactor:
                piece, events = self._compactor.finish()
                self._queue(piece)
                self._events.extend(events)
            self._ending = status, message, ticks
            self._progress_s = time.monotonic()  # the whole process may just have been suspended
            self._changed.notify_all()
        while self._thread.is_alive() and time.monotonic() < self._progress_s + _PATIENCE_S:
            self._thread.join(_COMMIT_INTERVAL_S)
        self._abandon()
        atexit.unregister(self._abandon)
        return ticks - self._written_ticks

    def _queue(self, piece: Piece | None) -> None:
        if piece is None:
            return
        if piece.blocks is not None and self._backlog_bytes > _BACKLOG_BYTES / 2:  # the rest is for hours of blocks
            piece = Piece(piece.rows[:0].copy(), piece.blocks)
        if self._backlog_bytes < _BACKLOG_BYTES:
            step = max(1, _COMMIT_BYTES // (ROW.itemsize * len(self._config.modes)))
            self._pieces.extend(piece.split(step))
            self._backlog_bytes += piece.nbytes
        elif not self._is_dropping:
            self._is_dropping = True
            self._problems.append(f"The disk is not keeping up, so rows are being dropped from {self.path}.")

    def _is_worth_waiting(self) -> bool:
        return not self._is_failing and time.monotonic() < self._progress_s + _PATIENCE_S

    def _open(self) -> None:
        self._file = OrderedFile(self._disk, self._skeleton_bytes)
        self._appender = Appender(self._file, self._config)

    def _abandon(self) -> None:
        self._is_abandoned = True
        if self._in_hdf5.acquire(timeout=1):
            try:
                self._appender.close()
            finally:
                self._in_hdf5.release()

    def _run(self) -> None:
        try:
            with self._disk:
                self._finish(is_whole=self._write_until_ended())
        except Exception as error:
            self._is_failing = True
            self._problems.append(f"Recording to {self.path} has failed: {error}. Check how much of the run it holds.")

    def _write_until_ended(self) -> bool:
        """False if the run ended while the disk was refusing a commit."""
        while True:
            piece, events, attributes = self._take()
            if piece.nbytes or events or attributes:
                with self._in_hdf5:
                    while self._low_passes:
                        self._appender.set_low_passes(self._low_passes.popleft())
                    if piece.blocks is not None:
                        self._appender.add_blocks(piece.blocks)
                    self._appender.append(piece.rows, events, attributes)
                if not self._commit():
                    return False
            with self._changed:
                self._written_ticks += piece.ticks
                self._backlog_bytes -= piece.nbytes
                self._progress_s = time.monotonic()
                self._changed.notify_all()
                is_behind = self._backlog_bytes > _COMMIT_BYTES or len(self._events) > _COMMIT_EVENTS
                if not is_behind:
                    self._is_dropping = False
                if self._ending is None and not is_behind:
                    self._changed.wait(_COMMIT_INTERVAL_S)
                if self._is_abandoned or (self._ending and not self._pieces and not self._events):
                    return True

    def _take(self) -> tuple[Piece, list[Event], dict[str, str | int]]:
        pieces, size = [Piece(np.zeros((0, len(self._config.modes)), ROW))], 0
        with self._changed:
            # The start time goes in a commit before any row, because a reader knows the run by it.
            while self._pieces and size < _COMMIT_BYTES and not self._attributes:
                pieces.append(self._pieces.popleft())
                size += pieces[-1].nbytes
            events = [self._events.popleft() for _ in range(min(len(self._events), _COMMIT_EVENTS))]
            if self._dropped_events and events:
                message = f"{self._dropped_events} events are missing from the record."
                events.append(Event(events[-1].time_s, "warning", "", message))
                self._dropped_events = 0
            attributes, self._attributes = self._attributes, {}
        return Piece.joined(pieces), events, attributes

    def _commit(self) -> bool:
        """Try until it works, or the run has ended. Room may yet be made on a full disk."""
        while True:
            is_last_try = self._ending is not None or self._is_abandoned
            try:
                self._file.commit()
            except OSError as error:
                if not self._is_failing:
                    self._problems.append(
                        f"Cannot write to {self.path}: {error.strerror}. The run goes on, and so will the record "
                        "once the disk takes it."
                    )
                with self._changed:
                    self._is_failing, self._progress_s = True, time.monotonic()
                    if is_last_try:
                        return False
                    self._changed.wait_for(lambda: self._ending, _COMMIT_INTERVAL_S)
            else:
                self._is_failing = False
                return True

    def _finish(self, *, is_whole: bool) -> None:
        with self._in_hdf5:
            if self._ending is None or self._is_abandoned:
                return
            if not is_whole:  # Start again from what is on the disk. The ending needs no new space.
                self._appender.close()
                self._open()
        status, message, ticks = self._ending
        # The status comes last, so that it vouches for the rest.
        endings: list[dict[str, str | int]] = [
            {"message": message, "dropped_rows": ticks - self._written_ticks},
            {"status": status},
        ]
        for attributes in endings:
            with self._in_hdf5:
                self._appender.append(np.zeros(0, ROW), [], attributes)
            self._file.commit()
        os.fsync(self._disk.fileno())


def _create(path: Path, content: bytes) -> io.FileIO:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a new file for the record, such as {path / 'run.h5'}.")
        disk = io.FileIO(path, "x+")
    except FileExistsError:
        raise InputError(f"{path} exists, and a record never overwrites a file. Choose another name.") from None
    except FileNotFoundError:
        raise InputError(f"There is no folder {path.parent} for the record. Create it, or choose another.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot create {path}: {getattr(error, 'strerror', error)}. Choose another place.") from None
    try:
        write_at(disk, 0, content)
    except OSError as error:
        with contextlib.suppress(OSError):
            disk.close()
            path.unlink()
        raise InputError(f"Cannot write {path}: {error.strerror}. Make room, or choose another place.") from None
    return disk
