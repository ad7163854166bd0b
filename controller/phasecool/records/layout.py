"""Formats 1 and 2. Columns and attributes may be added to them; any other change needs a new version."""

from collections.abc import Mapping
from typing import NamedTuple

from phasecool.config import Config
from phasecool.kernels import Cause, State
from phasecool.ports import Flag

FORMAT_NAME = "phasecool record"
FORMAT_VERSION = 1
COMPACT_FORMAT_VERSION = 2
"""A program that knows only format 1 would take a compact record's ticks for the whole run."""
UNFINISHED = "unfinished"
"""The status until the run has ended, and so of a run that was killed."""
ALL_MODES = -1

# What is written after the start has a fixed length. Other text lives in a heap that cannot be changed atomically.
TEXT_BYTES = {"start_time": 32, "status": 16, "message": 2000}


class Column(NamedTuple):
    dtype: str
    units: str
    description: str


def _legend(codes: type[State | Cause | Flag]) -> str:
    return ", ".join(f"{code.value} {name.lower()}" for name, code in codes.__members__.items())


# In /modes, shaped (modes,), beside their names.
MODE_FACTS = {
    "frequency_hz": Column("f8", "Hz", "As in the config"),
    "kelvin_per_quantum": Column("f8", "K", "A temperature is an occupancy times this"),
    "bandwidth_hz": Column("f8", "Hz", "The corner of each low-pass stage, as the instrument had it; NaN for none"),
    "filter_order": Column("u1", "1", "The number of low-pass stages, as the instrument had it; 0 for none"),
}

# In /ticks, shaped (ticks,).
TICK_COLUMNS = {
    "time_s": Column("f8", "s", "The tick's start, from the start of the run"),
    "tick": Column("i8", "1", "Counts deadlines, so a missed tick or a dropped row leaves a gap"),
    "lateness_s": Column("f4", "s", "The tick's start less the deadline that was waited for"),
    "duration_s": Column("f4", "s", "From the tick's start until every mode was written"),
}

# In /ticks, shaped (ticks, modes).
MODE_COLUMNS = {
    "sample_time_s": Column("f8", "s", "When the reading was taken"),
    "x_v": Column("f8", "V", "X, RMS, as the demodulator gave it"),
    "y_v": Column("f8", "V", "Y, RMS, as the demodulator gave it: conjugate is not applied"),
    "flags": Column("u2", "1", f"The sum of the reading's flags: {_legend(Flag)}"),
    "phase_rad": Column("f8", "rad", "The drive's phase as sent, with phase_offset_deg"),
    "amplitude_v": Column("f8", "V", "The drive's peak amplitude as sent; 0 is off"),
    "cooling_rate_per_s": Column("f4", "1/s", "The cooling rate that the amplitude stands for"),
    "state": Column("u1", "1", f"The guard's state: {_legend(State)}"),
    "cause": Column("u1", "1", f"The reason for the state: {_legend(Cause)}"),
    "occupancy": Column("f4", "quanta", "As the law measured it, in the loop"),
    "true_occupancy": Column("f4", "quanta", "The simulated plant's own, averaged since the previous tick; else NaN"),
    "reference_frequency_hz": Column("f8", "Hz", "The demodulator's frequency at the tick's end"),
    "estimated_frequency_hz": Column("f8", "Hz", "The law's estimate of the mode's frequency, or NaN"),
    "innovation": Column("f4", "1", "The Kalman law's squared innovation over its expected value, or NaN"),
    "write_delay_s": Column("f4", "s", "From the reading to the end of the write"),
    "usable": Column("u1", "1", "1 if the guard took the reading for good, whether or not the drive was on"),
}
# Also in /ticks and shaped (ticks, modes). The first release wrote none of them.
LEARNED_COLUMNS = {
    "heating_k_per_s": Column("f4", "K/s", "The heating rate as measured in the loop, or NaN until it is known"),
    "heating_factor": Column("f4", "1", "The heating rate that the law and the guard worked with, over the config's"),
    "pickup_x_v": Column("f4", "V", "What was taken out of x_v as pickup"),
    "pickup_y_v": Column("f4", "V", "What was taken out of y_v as pickup"),
}
# Also in /ticks and shaped (ticks, modes), if any mode has a monitor.
MONITOR_COLUMNS = {
    "monitor_x_v": Column("f4", "V", "X, RMS, as the monitor gave it; NaN in a tick with no new reading"),
    "monitor_y_v": Column("f4", "V", "Y, likewise"),
    "out_of_loop_occupancy": Column("f4", "quanta", "That reading's, less the monitor's noise floor; NaN if it is bad"),
}

# In /blocks of a compact record, shaped (blocks,).
BLOCK_COLUMNS = {
    "time_s": Column("f8", "s", "The start of the block's first tick"),
    "tick": Column("i8", "1", "The number of its first tick"),
    "last_time_s": Column("f8", "s", "The start of its last tick"),
    "last_tick": Column("i8", "1", "The number of its last tick"),
    "ticks": Column("u4", "1", "How many ticks it sums up"),
    "lateness_s": Column("f4", "s", "The longest in the block"),
    "duration_s": Column("f4", "s", "The longest in the block"),
    "gap_s": Column("f4", "s", "The longest time since the previous tick"),
}
LONGEST_IN_A_BLOCK = ("lateness_s", "duration_s", "write_delay_s")
# In /blocks, shaped (blocks, modes). A mode's other columns are there as means, except those in _NOT_AVERAGED.
_BLOCK_MODE_COLUMNS = {
    "flags": Column("u2", "1", f"The sum of the flags that any reading had: {_legend(Flag)}"),
    "state": Column("u1", "1", f"The guard's state in the last tick: {_legend(State)}"),
    "cause": Column("u1", "1", f"The reason for that state: {_legend(Cause)}"),
    "write_delay_s": Column("f4", "s", "The longest in the block"),
    "usable": Column("f4", "1", "The share of the readings that the guard took for good"),
    "holding_ticks": Column("u4", "1", "The ticks in which the guard held the drive off"),
    "hold_cause": Column("u1", "1", "The cause in the last of those, or 0"),
    "reading_occupancy": Column("f4", "quanta", "The mean |a|²/2 of the good readings, less pickup, with their noise"),
    "peak_reading_occupancy": Column("f4", "quanta", "The highest of them"),
}
_NOT_AVERAGED = ("sample_time_s", "x_v", "y_v", "phase_rad", "monitor_x_v", "monitor_y_v")

# In /events of a compact record, in place of the columns below.
EVENT_LINES = {"lines": Column("u1", "", "UTF-8 text with a line of JSON for each event")}

# In /events, shaped (events,).
EVENT_COLUMNS = {
    "time_s": Column("f8", "s", "From the start of the run"),
    "kind": Column("S16", "", "state, connection, command, setting, value, sequence, warning or alarm"),
    "mode": Column("i2", "1", f"The mode's index from 0, or {ALL_MODES} for all"),
    "message": Column("S1000", "", "What happened"),
    "key": Column("S64", "", "A setting's dotted key, from its mode's table if it has a mode; else a name"),
    "value": Column("S64", "", "What goes with the key, as JSON"),
}


def mode_columns(config: Config) -> dict[str, Column]:
    """The columns that a run of this config stores for each mode."""
    return MODE_COLUMNS | LEARNED_COLUMNS | (MONITOR_COLUMNS if config.monitors else {})


def averaged(per_tick: Mapping[str, Column]) -> dict[str, Column]:
    """A mode's columns in /blocks, from those in /ticks."""
    means = {
        name: column._replace(description=f"The block's mean of the finite values. {column.description}")
        for name, column in per_tick.items()
        if name not in _NOT_AVERAGED
    }
    return means | _BLOCK_MODE_COLUMNS
