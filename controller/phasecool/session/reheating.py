"""The heating rate, from the timed stops of a run."""

import math
from collections import deque
from concurrent.futures import Future

import numpy as np

from phasecool.analysis import Array, heating_rate
from phasecool.kernels import Cause, Structs, has_come, occupancy_of
from phasecool.session.job import Script
from phasecool.session.supervisor import Supervisor
from phasecool.units import quantity

_MOST_ROWS = 1 << 18  # of all releases, and of all modes


def raw_occupancies(rows: Structs) -> Array:
    """Of the readings, with NaN for a bad one. Unlike a law's estimate, they owe nothing to the config's rates."""
    return np.where(rows["usable"], occupancy_of(rows["envelope"]), np.nan)


class Reheating:
    """Measures each timed stop. A rate covers the latest stops, up to a limit on their rows."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._releases: deque[tuple[Structs, Structs]] = deque()  # times, and occupancies shaped (ticks, modes)
        self.rates_k_per_s = [math.nan] * len(supervisor.config.modes)

    def measure(self, obeyed: Future[float], length_s: float) -> Script[None]:
        """Follow a pause that has been ordered, and log the rates once it has run its length."""
        supervisor, room = self._supervisor, _MOST_ROWS // len(self.rates_k_per_s)
        batches = [supervisor.latest_rows]
        while not obeyed.done() or not has_come(obeyed.result() + length_s, supervisor.time_s):
            rows = yield obeyed.result() + length_s if obeyed.done() else supervisor.time_s + length_s
            if sum(map(len, batches)) < room:
                batches.append(rows)
            if (
                len(rows)
                and obeyed.done()
                and rows["time_s"][-1, 0] > obeyed.result()
                and rows["cause"][-1, 0] != Cause.STOPPED
            ):
                break
        rows = np.concatenate(batches)
        rows = rows[(rows["time_s"][:, 0] >= obeyed.result()) & (rows["time_s"][:, 0] < obeyed.result() + length_s)]
        rows = rows[np.logical_and.accumulate(rows["cause"][:, 0] == Cause.STOPPED)]  # a start may have cut it short
        self._releases.append((rows["time_s"][:, 0], raw_occupancies(rows)))
        while len(self._releases) > 1 and sum(len(times_s) for times_s, _ in self._releases) > room:
            self._releases.popleft()
        for index in range(len(self.rates_k_per_s)):
            self._report(index)

    def _report(self, index: int) -> None:
        mode, low_pass = self._supervisor.config.modes[index], self._supervisor.abilities[index].low_pass
        releases = [(times_s, occupancies[:, index]) for times_s, occupancies in self._releases]
        text = "the stops so far are too short to show the heating. Repeat them, or make them longer."
        with np.errstate(all="ignore"):
            found = heating_rate(releases, low_pass.lag_s if low_pass else 0.0, mode.damping_per_s)
        if found:
            self.rates_k_per_s[index], error = (each * mode.kelvin_per_quantum for each in found)
            rate = f"{quantity(self.rates_k_per_s[index], 'K/s')} ± {quantity(error, 'K/s')}"
            text = f"reheated at {rate}, over {len(releases)} timed stop{'s' * (len(releases) > 1)}."
        expected = quantity(mode.diffusion_per_s * mode.kelvin_per_quantum, "K/s")
        self._supervisor.log("command", f"{text} The config predicts {expected}.", mode.name)
