"""The program's memory and messages. Its C declarations are written from these types, so the two cannot differ."""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from phasecool.kernels import CHANNEL, CONTROL, ORDER, ROW, Kind, fields, lockin
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.settings import MOST_MODES
from phasecool_drivers.redpitaya.three_modes import ring

MOST_ORDERS = 96
"""How many may wait on the board."""
MOST_REPORTS = 2048
"""How many go in one reply. A report is a row for each mode."""
MOST_SAMPLES = ring.SLOTS // 4
"""How many one tick reads from one input."""


class Command(IntEnum):
    """Each is answered with the status. Only the run that has joined is obeyed, and sent rows."""

    JOIN = 1
    POLL = 2
    FINISH = 3


class Ending(IntEnum):
    """Why the program has stopped ticking."""

    NOT_YET = 0
    COMPLETED = 1
    STOPPED = 2
    SIGNALLED = 3
    DISTURBED = 4
    NO_STAMP = 5


MODE = fields(
    # Its reading.
    input=int,  # the index of its lock-in
    tone=int,  # and its place there
    word=int,  # of the reference, whose phase at cycle n is origin + word·n
    origin=int,
    peak_v_per_count=float,
    rms_v_per_count=float,  # with the loss from averaging, at the present frequency
    iq_v_per_count=complex,  # where an IQ demodulates: RMS, at unit gain, with its reference's lag
    dated_back_s=float,  # a lag of the lock-in of which the law is not told
    # Its drive.
    iq=int,  # the module's address, or 0 for a mode that is only watched
    module=int,
    output=int,
    counts_per_v=float,
    highest_level=int,  # of all the tones on its output together
    level=int,
    phase_word=int,
    iq_origin=int,
    is_stamped=bool,  # whether iq_origin is known
    is_bent=bool,  # whether the lock-in has yet to follow a retuning
)
BOARD = fields(
    # From the PC.
    key=(int, 2),
    identity=int,  # a hash of the program and its settings
    keeps_cooling=bool,
    mode_count=int,
    input_count=int,  # that are read from the ring; 0 where an IQ demodulates
    buffers=(int, 2),
    ring_origin=int,
    decimation_bits=int,
    memory_samples=int,
    clipping_counts=int,
    interval_cycles=int,
    timeout_cycles=int,
    patience_cycles=int,  # how long the PC may be silent before the drive is held off
    lingering_s=float,  # how long the program waits for a PC that has gone
    computing_cycles=int,  # what a rehearsal lets pass in place of the processor's time
    # From the C side, before each tick.
    first_cycle=int,
    cycle=int,
    tick=int,
    lateness_cycles=int,
    order_count=int,
    # The cycle's own.
    ending=int,
    readout_gain=int,
    next_sample=int,
    unbroken_samples=int,
    bend_sample=int,  # 0 if no lock-in has a retuning to follow
    fed_cycle=int,
    written_cycle=int,  # the end of the last tick's writes; 0 makes the next stamp count as false
    tending_cycle=int,  # when the FPGA is next checked, and a stamp taken
    stamped=int,  # the mode whose IQ the trigger module watches
    modes=(MODE, MOST_MODES),
    lock_ins=(lockin.LOCK_IN, 2),
    # The tick's.
    controls=(CONTROL, (1,)),
    rows=(ROW, MOST_MODES),
    channels=(CHANNEL, MOST_MODES),
    orders=(ORDER, MOST_ORDERS),
    # Scratch.
    words=(np.int32, MOST_SAMPLES),
)
# From the PC, followed by its orders. In those, a law's address is its place among the program's laws, from 1.
REQUEST = fields(
    key=(int, 2),
    layout=int,
    identity=int,
    run=int,  # a number that each run chooses for itself
    command=int,
    end_s=float,
    ends_on_trip=int,
    ticks_a_report=int,
    reports_taken=int,
    orders_before=int,  # so that a request which is sent again is not obeyed again
    order_count=int,
)
ACKNOWLEDGEMENT = fields(number=int, time_s=float)
# To the PC, followed by its reports.
STATUS = fields(
    layout=int,
    identity=int,
    run=int,
    keeps_cooling=bool,
    is_supervised=bool,
    has_tripped=bool,
    ending=int,
    next_tick=int,
    thinned_ticks=int,  # that were merged into another's report
    lost_ticks=int,  # whose reports found no room
    reports_written=int,
    first_report=int,
    report_count=int,
    orders_taken=int,
    orders_obeyed=int,
    acknowledgements=(ACKNOWLEDGEMENT, MOST_ORDERS),  # a ring, by orders_obeyed
)

_DECLARED = {
    "Guard": CHANNEL["guard"],
    "Coefficients": ORDER["coefficients"],
    "Control": CONTROL,
    "Row": ROW,
    "Channel": CHANNEL,
    "Order": ORDER,
    "Board": BOARD,
    "Request": REQUEST,
    "Acknowledgement": ACKNOWLEDGEMENT,
    "Status": STATUS,
}
_C_TYPES = {"i8": "int64_t", "f8": "double", "b1": "uint8_t", "i4": "int32_t"}


def hash_of(*parts: bytes) -> int:
    """A hash that fits a field of type int."""
    return int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:7], "little")


@functools.cache
def layout_hash() -> int:
    """A hash of every field's name, type and place."""
    return hash_of(*(str(dtype.descr).encode() for dtype in _DECLARED.values()))


def c_header(law_symbols: Sequence[str]) -> str:
    """`layout.h`. The compiler checks every offset against the PC's."""
    numbers = {"MOST_ORDERS": MOST_ORDERS, "MOST_REPORTS": MOST_REPORTS, "MOST_MODES": MOST_MODES}
    numbers |= {"LAYOUT": layout_hash(), "COUNTER": reg.STAMPER + reg.COUNTER, "CLOCK_HZ": int(reg.CLOCK_HZ)}
    numbers |= {"LAST_KIND": max(Kind).value, "CONFIGURE": Kind.CONFIGURE.value}
    numbers |= {code.name: code.value for code in (*Command, *Ending)}
    lines = [f"#define {name} {value}LL" for name, value in numbers.items()]
    for name, dtype in _DECLARED.items():
        lines += _declaration(name, dtype)
    lines += [f"void {symbol}(void);" for symbol in law_symbols]
    lines.append(f"static void (*const LAWS[])(void) = {{{', '.join(['NULL', *law_symbols])}}};")
    return "\n".join(lines) + "\n"


def _declaration(name: str, dtype: np.dtype[Any]) -> Iterator[str]:
    """The lines of a C struct. A field of a type that program.c has no use for is left as bytes."""
    places = {field: place[:2] for field, place in (dtype.fields or {}).items()}
    yield "typedef struct __attribute__((aligned(8))) {"
    for field, (kind, _) in places.items():
        declared = (each for each, its in _DECLARED.items() if its == kind.base)
        if c_type := _C_TYPES.get(kind.base.str[1:]) or next(declared, None):
            yield f"    {c_type} {field}{''.join(f'[{length}]' for length in kind.shape)};"
        else:
            yield f"    uint8_t {field}[{kind.itemsize}] __attribute__((aligned({kind.alignment})));"
    yield f"}} {name};"
    checks = [f"offsetof({name}, {field}) == {offset}" for field, (_, offset) in places.items()]
    yield f'_Static_assert({" && ".join([f"sizeof({name}) == {dtype.itemsize}", *checks])}, "{name} differs");'
