"""`phasecool setup` of a hot tweezer's three axes on one Red Pitaya, and then a run of the config that it wrote.

Setup is told only the address, the voltage and that there are three modes. Driver and emulator talk through a socket,
on a clock that only requests and waits move, so a result is the same on any machine. Usage: [STARTS] [MBAR ...]
"""

import math
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import phasecool
from in_process import keeping
from measuring import print_table
from phasecool import Config, load_config
from redpitaya_capture import JITTER_S, LINEWIDTH_HZ_PER_MBAR, TRIP_S, VirtualBoard

RUN_S = 1.0


class Outcome(NamedTuple):
    """The misses are each axis's."""

    message: str
    setup_s: float
    config: Config
    offset_misses_deg: np.ndarray
    gain_ratios: np.ndarray
    temperatures_k: np.ndarray


def hidden_tweezer(seed: int, mbar: float) -> Config:
    random, truth = np.random.default_rng(seed), {}
    for name in "zxy":
        truth[f"mode.{name}.generator.phase_offset_deg"] = random.uniform(-180, 180)
        truth[f"mode.{name}.generator.rate_per_s_per_v"] = random.uniform(900, 3000)
    changes = {"simulator.seed": seed, "mode.linewidth_hz": LINEWIDTH_HZ_PER_MBAR * mbar}
    return load_config("tweezer-redpitaya", truth | changes)


def set_up_and_cool(truth: Config, path: Path, **options: object) -> Outcome:
    """The temperatures are the plant's, over the second half of the run."""
    with VirtualBoard(truth, trip_s=TRIP_S, jitter_s=JITTER_S) as board, keeping(board):
        address = board.config.modes[0].demodulator.address
        quiet = {"yes": True, "on_progress": lambda *_: None}
        found = phasecool.setup(path, driver="redpitaya", address=address, max_v=1, strongest=3, **quiet, **options)
        message, setup_s, occupancies = found.message, board.now(), np.full(3, math.nan)
        if found.status == "completed":
            board.config = load_config(path, {"loop.duration_s": RUN_S})
            result, _, occupancies = board.cool()
            message = result.message
    pairs = list(zip(found.config.modes, truth.modes, strict=True))
    misses_deg = [math.remainder(a.generator.phase_offset_deg - b.generator.phase_offset_deg, 360) for a, b in pairs]
    ratios = [a.rate_per_s_per_v / b.rate_per_s_per_v for a, b in pairs]
    temperatures_k = occupancies * [mode.kelvin_per_quantum for mode in truth.modes]
    return Outcome(message, setup_s, found.config, np.array(misses_deg), np.array(ratios), temperatures_k)


def row(seed: int, mbar: float) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = set_up_and_cool(hidden_tweezer(seed, mbar), Path(folder) / "lab.toml")
        except phasecool.PhasecoolError as error:
            return [mbar, seed, *[math.nan] * 3, "", str(error).partition(". ")[0]]
    worst = float(np.abs(found.offset_misses_deg).max()), 100 * float(np.abs(found.gain_ratios - 1).max())
    temperatures = ", ".join(f"{1e3 * each:.3g}" for each in found.temperatures_k)
    return [mbar, seed, found.setup_s, *worst, temperatures, found.message.partition(". ")[0]]


def main() -> None:
    starts, pressures_mbar = int(sys.argv[1]) if len(sys.argv) > 1 else 5, [*map(float, sys.argv[2:])] or [1e-6, 1e-5]
    print_table(
        ["mbar", "seed", "setup, s", "worst offset, °", "worst gain, %", "z, x and y, mK", "fault"],
        (row(seed, mbar) for mbar in pressures_mbar for seed in range(1, starts + 1)),
    )


if __name__ == "__main__":
    main()
