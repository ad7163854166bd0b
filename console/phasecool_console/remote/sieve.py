"""Thinning a flood of MQTT messages as raw bytes, so that a stop does not wait behind it.

paho takes some 50 µs for a message, and a broker can send one in 5. Stepping over one here takes under 1.
"""

import math
import re
import time
from collections.abc import Callable
from typing import Any

from phasecool_console.remote.inbox import MOST_BYTES, is_stop

_PUBLISH, _RETAINED = 0x30, 0x01  # a packet's first byte at QoS 0, which is all that we subscribe at
_WINDOW_S, _MOST_IN_A_WINDOW = 0.1, 64
_MOST_READ_BYTES = 1 << 18
# All that `is_stop` accepts, and a little more.
_PADDING = rb'[\s"\x1c-\x1f\x80-\xff]*'
_STOP = _PADDING + b"(?i:stop)" + _PADDING
_LAST_OF_A_STOP = [
    bool(re.fullmatch(_STOP, b"sto" + each) or re.fullmatch(_PADDING, each)) for each in map(int.to_bytes, range(256))
]


class Sieve:
    """Beyond a budget, only a stop and the clearing of `alive` pass. Packets that are not messages always do."""

    def __init__(self, prefix: str, *, is_version_5: bool) -> None:
        self._command, self._alive = (_as_string(f"{prefix}/{topic}") for topic in ("command", "alive"))
        properties = rb"(?:\x00|[^\x00].{0,1000})" if is_version_5 else b""
        self._may_be_stop = re.compile(re.escape(self._command) + properties + _STOP, re.DOTALL).fullmatch
        self._is_version_5 = is_version_5
        self._unsifted, self._passed = bytearray(), bytearray()
        self._window_end_s, self._budget = -math.inf, 0

    def attach(self, client: Any) -> None:
        """Stand between a paho client and its socket."""
        receive, read_packet = client._sock_recv, client.loop_read

        def read_all_passed() -> int:
            while not (status := read_packet()) and self._passed:  # the selector knows nothing of those
                pass
            return int(status)

        client._sock_recv, client.loop_read = lambda size: self._receive(receive, size), read_all_passed

    def _receive(self, receive: Callable[[int], bytes], size: int) -> bytes:
        """Like a socket's `recv`."""
        if not self._passed:
            if not (arrived := _all_waiting(receive)):
                return b""
            self._passed += self.sift(arrived)
            if not self._passed:
                raise BlockingIOError
        taken = bytes(self._passed[:size])
        del self._passed[:size]
        return taken

    def sift(self, arrived: bytes) -> bytes:
        """The whole packets that pass. The rest of one is waited for."""
        if (now_s := time.monotonic()) > self._window_end_s:
            self._window_end_s, self._budget = now_s + _WINDOW_S, _MOST_IN_A_WINDOW
        data, passed, start = self._unsifted, [], 0
        data += arrived
        size, has_stopped, has_alive = len(data), False, self._alive in data[-len(arrived) - MOST_BYTES :]
        while start + 1 < size:
            body, length = start + 2, data[start + 1]
            if length > 0x7F:
                length, body = _varint(data, start + 1)
            if (end := body + length) > size:
                break
            if data[start] & ~_RETAINED != _PUBLISH:
                passed.append(data[start:end])
            elif self._budget:
                self._budget -= 1
                passed.append(data[start:end])
            elif (
                has_alive
                and data.startswith(self._alive, body)
                and not self._payload(data, body + len(self._alive), end)
            ):
                has_alive = False
                passed.append(data[start:end])
            # The budget is spent, so no start can come between two stops, and the first is enough.
            elif _LAST_OF_A_STOP[data[end - 1]] and not has_stopped and self._may_be_stop(data, body, end):
                payload = self._payload(data, body + len(self._command), end)
                has_stopped = data[start] == _PUBLISH and len(payload) <= MOST_BYTES and is_stop(payload)
                passed += [data[start:end]] * has_stopped
            start = end
        del data[:start]
        return b"".join(passed)

    def _payload(self, data: bytearray, after_topic: int, end: int) -> bytes:
        skipped, start = _varint(data, after_topic) if self._is_version_5 else (0, after_topic)  # the properties
        return bytes(data[start + skipped : end])


def _all_waiting(receive: Callable[[int], bytes]) -> bytes:
    """Receive until nothing waits, since over TLS one call gives only one message."""
    parts = [receive(_MOST_READ_BYTES)]
    size = len(parts[0])
    try:
        while parts[-1] and size < _MOST_READ_BYTES:
            parts.append(receive(_MOST_READ_BYTES))
            size += len(parts[-1])
    except OSError:  # usually that nothing waits; a real error comes again at the next call
        pass
    return b"".join(parts)


def _varint(data: bytearray, start: int) -> tuple[int, int]:
    """A length as MQTT writes it, and where it ends. If it has not all arrived, that is past the data."""
    value = 0
    for count, byte in enumerate(data[start : start + 4]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80 or count == 3:
            return value, start + count + 1
    return 0, len(data) + 1


def _as_string(text: str) -> bytes:
    return len(text.encode()).to_bytes(2) + text.encode()
