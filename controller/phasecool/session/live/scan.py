"""The scan sequence: step a live setting through some values, and measure the temperature at each."""

import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from phasecool.analysis import Array, Means, ScanResult, mean_energy
from phasecool.config import Config
from phasecool.design import law_of, without_detector
from phasecool.errors import InputError
from phasecool.kernels import Cause, State, Structs
from phasecool.session.job import Script
from phasecool.session.live.sequence import Interrupted, Sequence, Tripped, seconds, until_obeyed
from phasecool.session.steering import Steering

MOST_VALUES = 1000
_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 1024
_SETTLING, _SHORT_DWELL = 4, 20  # in relaxation times
_MOST_HELD_SHARE = 0.1


class Scan(Sequence):
    name = "scan"

    def __init__(self, steering: Steering, key: str, values: list[Any], dwell_s: float, settle_s: float | None) -> None:
        super().__init__(steering)
        self._key, self._values, self._places = key, values, steering.settings.places_of(key)
        if not 1 <= len(values) <= MOST_VALUES:
            raise InputError(f"A scan takes from 1 to {MOST_VALUES} values.")
        self._dwell_s = seconds("dwell_s", dwell_s, _FEWEST_BLOCKS * self.supervisor.config.loop.nominal_interval_s)
        self._settle_s = None if settle_s is None else seconds("settle_s", settle_s, 0)
        for value in values:
            try:
                steering.settings.with_values(dict.fromkeys(self._places, value))
            except InputError as error:
                raise InputError(f"Cannot scan {key} to {value!r}. {error}") from None
        self._before = {place: steering.settings.values[place] for place in self._places}
        self._points: list[Means | None] = []  # None where the guard tripped
        self._warnings: list[str] = []
        self._configs: list[Config] = []  # of each point

    def _measure(self) -> Script[None]:
        self._mark("scan", len(self._values), message=f"scan: {len(self._values)} values of {self._key}")
        try:
            yield from self._cool_down()
            for value in self._values:
                try:
                    self._points.append((yield from self._point(value)))
                except Tripped as trip:
                    self._points.append(None)
                    yield from self._recover(trip)
        finally:
            restored = self._restore()
        yield from until_obeyed(self.supervisor, restored)

    def _restore(self) -> Future[float] | None:
        try:
            return self.steering.change(self._before, "scan")[1]
        except InputError as error:  # somebody has changed another setting meanwhile
            self._warn(f"{self._key} could not be put back. {error}")
            return None

    def _point(self, value: Any) -> Script[Means]:
        supervisor = self.supervisor
        try:
            _, obeyed = self.steering.change(dict.fromkeys(self._places, value), "scan")
        except InputError as error:  # somebody has changed another setting meanwhile
            raise Interrupted("failed", str(error)) from None
        yield from until_obeyed(supervisor, obeyed)
        config = supervisor.filtered_config
        self._configs.append(config)
        # With Γ at 0 nothing is driven, and only the damping is left.
        relaxation_s = min(self.relaxation_s, self._dwell_s)
        if self._settle_s is None and math.isfinite(self.relaxation_s):
            yield from self._cool_down()
        yield from self._wait(_SETTLING * relaxation_s if self._settle_s is None else self._settle_s)
        if self._dwell_s < _SHORT_DWELL * relaxation_s:
            self._warn(f"dwell_s is under {_SHORT_DWELL}/Γ, so the errors are rough. Raise it.")

        block_s = max(relaxation_s, config.loop.nominal_interval_s)
        blocks = min(max(int(self._dwell_s / block_s), _FEWEST_BLOCKS), _MOST_BLOCKS)
        means, start_s = Means(blocks), supervisor.time_s
        sources = ["out_of_loop_occupancy" if mode.monitor else "occupancy" for mode in config.modes]
        self._mark("dwell", value)

        def see(rows: Structs) -> None:
            if len(rows):
                shares = (rows["time_s"][:, 0] - start_s) / self._dwell_s
                columns = {str(index): rows[name][:, index] for index, name in enumerate(sources)}
                means.add(
                    (shares * blocks).astype(int), columns | {"held": (rows["state"] == State.HOLDING).any(axis=1)}
                )
                self.share = (len(self._points) + min(shares[-1], 1)) / len(self._values)

        yield from self._wait(self._dwell_s, see)
        if np.nan_to_num(means["held"], nan=1).mean() > _MOST_HELD_SHARE:
            self._warn(f"At {value}, the guard held the drive off for much of the time. The events say why.")
        return means

    def _recover(self, trip: Tripped) -> Script[None]:
        """Cool again with the setting from before the scan. A trip on the way there ends the scan."""
        supervisor = self.supervisor
        yield from until_obeyed(supervisor, self._restore())
        # The news of the trip may lag behind its rows, or the guard may be recapturing the mode by itself.
        while (supervisor.latest_rows[-1]["cause"] == Cause.GROWTH).any() and not self.steering.is_tripped:
            yield supervisor.time_s + self.relaxation_s
        if (supervisor.latest_rows[-1]["cause"] == Cause.LOST).any():
            raise trip  # there may be no particle to cool
        yield from until_obeyed(supervisor, self.steering.recover("scan"))
        yield from self._cool_down()

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def _temperature_k(self, config: Config, index: int, blocks: Array) -> tuple[float, float]:
        """A mode's temperature and its error, from the mean occupancy in each block of a dwell."""
        mode, (mean, error) = config.modes[index], mean_energy(blocks)
        if not (mode.monitor or law_of(config).removes_noise):
            reading, mean = mean, without_detector(config, mode, mean)
            if mean < reading / 2:
                self._warn(f"{mode.name}: most of the reading is noise, so the result rests on noise_v_per_rthz.")
        return (mean - mode.zero_point) * mode.kelvin_per_quantum, error * mode.kelvin_per_quantum

    def result(self) -> ScanResult:
        modes, count = self.supervisor.config.modes, len(self._points)
        figures: Array = np.full((count, len(modes), 2), np.nan)
        for point, means, config in zip(figures, self._points, self._configs, strict=False):
            if means:
                point[:] = [self._temperature_k(config, index, means[str(index)]) for index in range(len(modes))]
        names, tripped = tuple(mode.name for mode in modes), np.array([each is None for each in self._points], bool)
        common = self.status, self.message, self._warnings, self.start_s, names, figures[..., 0], figures[..., 1]
        return ScanResult(*common, self._key, np.array(self._values[:count]), tripped)
