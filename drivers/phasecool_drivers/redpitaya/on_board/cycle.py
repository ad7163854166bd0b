"""One cycle of the program's loop: from the readings, through the controller's tick, to the tones.

It is compiled for each `count` of modes, so that loops over them cost next to nothing.
"""

import numpy as np

from phasecool.kernels import Request, Struct, note_retuning, portable, run_tick, wanted_frequency_hz
from phasecool_drivers.redpitaya import registers as reg
from phasecool_drivers.redpitaya.on_board.bus import let_pass, read_cycle, read_word, write_word
from phasecool_drivers.redpitaya.on_board.inputs import CYCLE_S, read_inputs, tune
from phasecool_drivers.redpitaya.on_board.layout import Ending
from phasecool_drivers.redpitaya.three_modes import oscillators

_MASK = reg.TURN - 1
_TENDING_CYCLES = int(1e-3 * reg.CLOCK_HZ)
_CARRY_CYCLES = int(0.1 * reg.CLOCK_HZ)  # this near a carry, the counter's two halves may not belong together
_FALSE_STAMP_CYCLES = 32  # after a write, whose step in phase can look like an edge
_ROUGH_STAMP_CYCLES = 4  # a smaller error is mostly the stamp's own rounding, and is averaged
_STAMP_PATIENCE_CYCLES = int(3 * reg.CLOCK_HZ)


@portable
def warm_up(board: Struct, count: int) -> bool:
    """One step of filling the lock-ins and stamping the IQs. The last joins the IQs to their outputs, and is True."""
    if not board["fed_cycle"]:
        for index in range(count if board["input_count"] else 0):
            tune(board, board["modes"][index])
        _stamp_next(board)
    _take_stamp(board)
    read_inputs(board, count)
    _feed(board, board["cycle"])
    board["written_cycle"] = board["written_cycle"] or read_cycle()
    is_ready = board["unbroken_samples"] >= board["memory_samples"]
    for index in range(count):
        if board["modes"][index]["iq"] and not board["modes"][index]["is_stamped"]:
            is_ready = False
            if board["cycle"] > board["written_cycle"] + _STAMP_PATIENCE_CYCLES:
                board["ending"] = Ending.NO_STAMP.value
    for index in range(count if is_ready else 0):
        if board["modes"][index]["iq"]:
            write_word(board["modes"][index]["iq"] + reg.ROUTE, board["modes"][index]["output"])
    return bool(is_ready)


@portable
def tick(board: Struct, count: int) -> bool:
    """True if an order was obeyed, or a state changed."""
    cycle = board["cycle"]
    if cycle >= board["tending_cycle"]:
        _tend(board)
    start_s, read_s = (cycle - board["first_cycle"]) * CYCLE_S, (read_inputs(board, count) - cycle) * CYCLE_S
    if board["ending"]:
        return False
    orders, rows = board["orders"][: board["order_count"]], board["rows"][:count]
    has_news = run_tick(board["controls"][:], orders, board["channels"][:count], rows, start_s, start_s + read_s)
    let_pass(board["computing_cycles"])
    for index in range(count):
        _write_tone(board, count, index)
    # The timer is fed here only, so a tick that does not finish lets the tones die.
    if 4 * (cycle + board["interval_cycles"] - board["fed_cycle"]) > board["timeout_cycles"]:
        _feed(board, cycle)
    board["written_cycle"] = read_cycle()

    duration_s, lateness_s = (board["written_cycle"] - cycle) * CYCLE_S, board["lateness_cycles"] * CYCLE_S
    for index in range(count):
        row = rows[index]
        row["tick"], row["time_s"], row["lateness_s"], row["duration_s"] = (
            board["tick"],
            start_s,
            lateness_s,
            duration_s,
        )
        row["read_s"], row["write_s"] = read_s, duration_s - read_s
        row["write_delay_s"] = start_s + duration_s - row["sample_time_s"]
    return has_news


@portable
def silence(board: Struct, count: int) -> bool:
    """End every tone, and take the IQs off the outputs. After another program's takeover, only those still on one."""
    for index in range(count):
        mode = board["modes"][index]
        if mode["iq"] and (board["ending"] != Ending.DISTURBED.value or read_word(mode["iq"] + reg.ROUTE)):
            write_word(reg.TIMER + reg.INTEGRAL, 0)
            write_word(mode["iq"] + reg.ROUTE, 0)
    read_cycle()  # which waits for the writes
    return False


@portable
def _feed(board: Struct, cycle: int) -> None:
    board["fed_cycle"] = cycle
    if board["modes"][board["stamped"]]["iq"]:  # otherwise no mode is driven, and the timer is not ours
        write_word(reg.TIMER + reg.INTEGRAL, reg.FULL_INTEGRAL)


@portable
def _write_tone(board: Struct, count: int, index: int) -> None:
    """The phase first, then any new frequency, then the level."""
    mode, row = board["modes"][index], board["rows"][index]
    word, iq = mode["word"], mode["iq"]
    if row["request"] == Request.RETUNE.value:
        wanted = wanted_frequency_hz(board["channels"][index], row) * (reg.TURN / reg.CLOCK_HZ)
        if 1 <= wanted < reg.TURN >> (board["decimation_bits"] + 1):  # any other would be aliased
            word = int(np.int32(wanted + 0.5))
    if iq:
        mode["phase_word"] = oscillators.phase_word(row["phase_rad"], mode["origin"], mode["iq_origin"], word)
        write_word(iq + reg.PHASE, mode["phase_word"])
    if word != mode["word"]:
        _retune(board, index, word)
    if not iq:
        return
    room = mode["highest_level"]
    for other in range(count):
        if other != index and board["modes"][other]["output"] == mode["output"]:
            room -= board["modes"][other]["level"]
    counts = row["amplitude_v"] * mode["counts_per_v"] + 0.5
    level = max(min(int(np.int32(min(counts, reg.FULL_SCALE_COUNTS))), room), 0) if counts >= 1 else 0
    if level != mode["level"]:
        mode["level"] = level
        write_word(iq + reg.SINE_GAIN, -level)
        write_word(iq + reg.COSINE_GAIN, level)


@portable
def _retune(board: Struct, index: int, word: int) -> None:
    """Bend the reference at the cycle at which the IQ bends, so that the phase which was written stays right."""
    mode, cycle = board["modes"][index], read_cycle()
    if not board["input_count"]:
        write_word(reg.DEMODULATOR + reg.FREQUENCY, word)
    if mode["iq"]:
        write_word(mode["iq"] + reg.FREQUENCY, word)
        cycle = (cycle + read_cycle()) >> 1
    mode["origin"] = oscillators.bent_origin(mode["origin"], mode["word"], word, cycle)
    mode["iq_origin"] = oscillators.bent_origin(mode["iq_origin"], mode["word"], word, cycle)
    mode["word"], mode["is_bent"] = word, True
    board["bend_sample"] = (cycle - board["ring_origin"]) >> board["decimation_bits"]
    frequency_hz, time_s = word * (reg.CLOCK_HZ / reg.TURN), (cycle - board["first_cycle"]) * CYCLE_S
    note_retuning(board["channels"][index], board["rows"][index], frequency_hz, time_s)


@portable
def _tend(board: Struct) -> None:
    """Now and then: check that the FPGA is still ours, and correct one IQ's origin."""
    cycle, mode = board["cycle"], board["modes"][board["stamped"]]
    board["tending_cycle"] = cycle + _TENDING_CYCLES
    is_clear_of_carry = cycle & _MASK < reg.TURN - _CARRY_CYCLES
    has_jumped = is_clear_of_carry and read_word(reg.STAMPER + reg.COUNTER + 4) != cycle >> 32
    if has_jumped or (mode["iq"] and read_word(mode["iq"] + reg.ROUTE) != mode["output"]):
        board["ending"] = Ending.DISTURBED.value
    else:
        _take_stamp(board)


@portable
def _take_stamp(board: Struct) -> None:
    """Correct the watched IQ's origin by the time of its last edge, if that was a true one. Then watch the next."""
    mode, cycle = board["modes"][board["stamped"]], board["cycle"]
    if not board["input_count"]:
        return  # an IQ that demodulates was synced with the one that drives, and is bent with it
    if not mode["iq"] or 10 * (cycle - board["fed_cycle"]) > 9 * board["timeout_cycles"]:
        board["written_cycle"] = 0  # the IQs' constant has faded, and its return will look like an edge
        return
    stamp = cycle + np.int32(read_word(reg.STAMPER + reg.TIMESTAMP) - cycle)
    if board["written_cycle"] and board["written_cycle"] + _FALSE_STAMP_CYCLES < stamp < cycle + _TENDING_CYCLES:
        error = oscillators.stamped_error(mode["iq_origin"], mode["word"], mode["phase_word"], stamp)
        mode["iq_origin"] += error if abs(error) > _ROUGH_STAMP_CYCLES * mode["word"] else error >> 2
        mode["is_stamped"] = True
        _stamp_next(board)


@portable
def _stamp_next(board: Struct) -> None:
    for _ in range(board["mode_count"]):
        board["stamped"] = board["stamped"] + 1 if board["stamped"] + 1 < board["mode_count"] else 0
        if board["modes"][board["stamped"]]["iq"]:
            write_word(reg.STAMPER + reg.INPUT, board["modes"][board["stamped"]]["module"])
            break
    board["written_cycle"] = 0
