"""The program's port, built with sanitizers: only a well-formed message of its own run changes anything."""

import contextlib
import math
import random
import shutil
import socket

import numpy as np
import pytest

from board_faults import one_axis
from board_rig import cool, supervised
from board_watching import WatchedRig, wait_for
from phasecool.kernels import ORDER, Kind, State, new_struct
from phasecool.runner import Stop
from phasecool_drivers.redpitaya.on_board.layout import MOST_ORDERS, REQUEST, STATUS, Command

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not shutil.which("cc"), reason="a rehearsal needs a C compiler"),
]
BAD_REQUESTS = {
    "layout": [0, -1],
    "run": [0, -5],
    "command": [0, 4, -1, 1 << 40],
    "end_s": [0, -1, math.nan, -math.inf],
    "ticks_a_report": [0, -1, 1 << 40],
    "order_count": [-1, MOST_ORDERS + 1, 1 << 32, 1 << 62, -(1 << 63)],
}
BAD_ORDERS = {"kind": [0, max(Kind) + 1, -1], "mode": [-1, 1, 1 << 32], "at_s": [math.nan]}


@pytest.fixture
def run(monkeypatch):
    """A run that cools, and must still do so afterwards, with no complaint from a sanitizer."""
    monkeypatch.setenv("CC", "cc -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all")
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    config = one_axis({"loop.interval_s": 2e-3, "safety.timeout_s": 5})
    with WatchedRig(config) as rig, supervised(rig.config) as (run, batches):
        wait_for(lambda: batches or run.wait(0))
        yield run
        until_s = run.time_s + 0.02
        wait_for(lambda: run.time_s > until_s or run.wait(0))
        assert rig.is_driven and not rig.site.last_words()
    assert run.result.status == "stopped" and (np.concatenate(batches)["state"] == State.COOLING).all()
    assert not [event for event in run.logbook.events_after(0)[0] if "Lost" in event.message]


def stop_request(run, /, **changes):
    """The run's own next request, with an order to stop."""
    request = np.frombuffer(bytearray(run.runner.link.request.tobytes()), REQUEST)
    for name, value in ({"command": Command.POLL, "order_count": 1} | changes).items():
        request[name] = value
    return request


def reply_to(run, message):
    with socket.create_connection(("127.0.0.1", run.runner.running.port), 30) as connection:
        with contextlib.suppress(OSError):
            connection.sendall(message)
            connection.shutdown(socket.SHUT_WR)
            return connection.recv(STATUS.itemsize, socket.MSG_WAITALL)
        return b""


def malformed_messages(run, chance):
    stop = Stop().structs()
    good = stop_request(run).tobytes() + stop.tobytes()
    for name, values in BAD_REQUESTS.items():
        yield from (stop_request(run, **{name: value}).tobytes() + stop.tobytes() for value in values)
    bad_orders = [
        new_struct(ORDER, **{"kind": Kind.STOP, name: value}) for name in BAD_ORDERS for value in BAD_ORDERS[name]
    ]
    for address in (-1, 99, 1 << 40):
        bad_orders.append(new_struct(ORDER, kind=Kind.CONFIGURE))
        bad_orders[-1]["coefficients"]["law_address"] = address
    yield from (stop_request(run, order_count=2).tobytes() + stop.tobytes() + bad.tobytes() for bad in bad_orders)
    yield from (good[:length] for length in range(0, len(good), 7))
    for bit in range(128):  # of the key
        yield (int.from_bytes(good, "little") ^ 1 << bit).to_bytes(len(good), "little")
    yield from (chance.randbytes(chance.choice([1, 80, 104, 1000, 1 << 20])) for _ in range(100))


def test_nothing_but_the_runs_own_messages_changes_anything(run, monkeypatch):
    chance = random.Random(17)
    for message in malformed_messages(run, chance):
        assert reply_to(run, message) == b""

    # With the key, but from another run: it may look, and is given no rows.
    for command in Command:
        stranger = stop_request(run, run=12345, command=command).tobytes() + Stop().structs().tobytes()
        (status,) = np.frombuffer(reply_to(run, stranger), STATUS)
        assert (status["run"], status["report_count"], status["ending"]) == (run.runner.link.run, 0, 0)

    # Random damage to another run's message reaches every branch of the parser, and none that obeys.
    orders = Stop().structs().repeat(3).tobytes()
    for _ in range(2000):
        message = bytearray(stop_request(run, run=12345, order_count=3).tobytes() + orders)
        for _ in range(chance.randint(1, 6)):
            place = chance.randrange(16, chance.choice([REQUEST.itemsize, REQUEST.itemsize + 64, len(message)]))
            message[place] = chance.choice([0, 1, 0x7F, 0x80, 0xFF, chance.randrange(256)])
        reply_to(run, message)

    with contextlib.ExitStack() as idlers:
        for _ in range(30):
            idlers.enter_context(socket.create_connection(("127.0.0.1", run.runner.running.port), 30)).send(b"x")
        until_s = run.time_s + 0.02
        wait_for(lambda: run.time_s > until_s)

    monkeypatch.setattr("phasecool.session.supervisor.claim", contextlib.nullcontext)  # as on another PC
    second, _ = cool(run.config)
    assert second.result.status == "failed" and "Another phasecool is running its loop" in second.result.message
