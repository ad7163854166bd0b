"""The PC's end of the program's port. Each request is also the sign that the PC is still there."""

import math
import secrets
import socket

import numpy as np

from phasecool.kernels import ORDER, ROW, Struct, Structs, new_struct
from phasecool_drivers.redpitaya.on_board.installing import Running
from phasecool_drivers.redpitaya.on_board.layout import MOST_REPORTS, REQUEST, STATUS, Command, layout_hash

_NO_ORDERS = np.zeros(0, ORDER)
_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV


class Link:
    """It connects when it has to. After an OSError the same request may be made again, and is obeyed once."""

    def __init__(self, host: str, running: Running, identity: int, mode_count: int, timeout_s: float) -> None:
        self.run = 1 + secrets.randbits(62)
        constants = {"key": running.key, "layout": layout_hash(), "identity": identity, "run": self.run}
        self.request: Struct = new_struct(REQUEST, end_s=math.inf, ticks_a_report=1, **constants)[0]
        self._place, self._mode_count, self._timeout_s = (host, running.port), mode_count, timeout_s
        self._socket: socket.socket | None = None

    def exchange(self, command: Command, orders: Structs = _NO_ORDERS) -> tuple[Struct, Structs]:
        """The program's status, and its new reports, shaped (reports, modes)."""
        request = self.request
        request["command"], request["order_count"] = command, len(orders)
        try:
            if not self._socket:
                self._socket = socket.create_connection(self._place, self._timeout_s)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # The name may have other addresses, whose refusal after a break would pass for the program's death.
                self._place = socket.getnameinfo(self._socket.getpeername(), _NUMERIC)[0], self._place[1]
            self._socket.sendall(request.tobytes() + orders.tobytes())
            (status,) = _receive(self._socket, np.empty(1, STATUS))
            if status["layout"] != request["layout"] or not 0 <= status["report_count"] <= MOST_REPORTS:
                raise ConnectionError("its reply is malformed")
            rows = _receive(self._socket, np.empty((status["report_count"], self._mode_count), ROW))
        except OSError:
            self.close()
            raise
        request["reports_taken"], request["orders_before"] = status["first_report"] + len(rows), status["orders_taken"]
        return status, rows

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


def _receive(connection: socket.socket, structs: Structs) -> Structs:
    unfilled = structs.reshape(-1).view("B").data
    while len(unfilled):
        if not (count := connection.recv_into(unfilled)):
            raise ConnectionError("the connection was closed")
        unfilled = unfilled[count:]
    return structs
