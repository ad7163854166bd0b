"""The reheat sequence: let go of the cooled modes again and again, and see how fast they warm."""

import math
from dataclasses import dataclass, field

import numpy as np

from phasecool.analysis import Array, Means, ModeHeating, ReheatResult, heating_rate, widening
from phasecool.design import predict
from phasecool.errors import InputError
from phasecool.kernels import Cause, Structs, has_come
from phasecool.runner import Pause
from phasecool.session.job import Script
from phasecool.session.live.sequence import Interrupted, Sequence, seconds, until_obeyed
from phasecool.session.reheating import raw_occupancies
from phasecool.session.steering import Steering

_MOST_REPEATS = 100_000
_MOST_ROWS = 1 << 20  # of each mode. Beyond that, every so many are kept.
_LEAST_TICKS = 4
_SETTLING_LAGS, _FORGETTING_LAGS = 4, 3
_LEAD_S = 0.05  # by which a release is ordered ahead, so that the tick times it
_LOOK_S = 0.005
_CURVE_POINTS = 20
_CLEAR_ERRORS = 3
# The default limit. The second keeps it clear of a cooled mode's own fluctuations.
_SHARE_OF_BATH, _TIMES_COOLED = 0.1, 20


@dataclass
class _Release:
    """Times count from its start. Occupancies are of the raw readings, shaped (ticks, modes)."""

    times_s: list[Array] = field(default_factory=list)
    occupancies: list[Array] = field(default_factory=list)
    ticks: int = 0
    share: float = 0.0
    """The most of its limit that a mode has reached."""

    @property
    def is_cut_short(self) -> bool:
        return self.share > 1


class Reheat(Sequence):
    name = "reheat"

    def __init__(
        self, steering: Steering, off_s: float, on_s: float, repeats: int, max_temperature_k: float | None
    ) -> None:
        super().__init__(steering)
        config = self._config = self.supervisor.filtered_config
        interval_s = config.loop.nominal_interval_s
        self._lags_s = [mode.demodulator.low_pass.lag_s if mode.demodulator.low_pass else 0.0 for mode in config.modes]
        # Until then the drive still acts, or the filter remembers it.
        self._settling_s = _SETTLING_LAGS * max(self._lags_s) + max(map(config.delay_s, config.modes))
        # The reading that passes a limit is one that noise has raised. A release that ended on it would seem too fast.
        self._forgetting_s = max(_FORGETTING_LAGS * max(self._lags_s), interval_s)
        self._off_s = seconds("off_s", off_s, float(f"{self._settling_s + _LEAST_TICKS * interval_s:.2g}"))
        self._on_s = seconds("on_s", on_s, interval_s)
        if isinstance(repeats, bool) or not isinstance(repeats, int) or not 1 <= repeats <= _MOST_REPEATS:
            raise InputError(f"repeats takes a whole number from 1 to {_MOST_REPEATS}.")
        self._repeats, self._stride = repeats, math.ceil(repeats * off_s / interval_s / _MOST_ROWS)
        self._kelvin = np.array([mode.kelvin_per_quantum for mode in config.modes])
        self._limits = self._most_occupancies(max_temperature_k)
        self._releases: list[_Release] = []
        self._fastest_per_s = 0.0  # the share of the limit that any release has reached, over its length

    def _most_occupancies(self, max_temperature_k: float | None) -> Array:
        """A mode that is not driven has no limit, since ending the release would not help it."""
        if max_temperature_k is not None and not (isinstance(max_temperature_k, int | float) and max_temperature_k > 0):
            raise InputError("max_temperature_k takes a temperature above 0.")
        limits = []
        for mode in self._config.modes:
            prediction = predict(self._config, mode)
            cooled = prediction.occupancy + mode.zero_point + prediction.noise_floor
            usual = max(_SHARE_OF_BATH * mode.bath_occupancy, _TIMES_COOLED * cooled if math.isfinite(cooled) else 0)
            limit = usual if max_temperature_k is None else max_temperature_k / mode.kelvin_per_quantum
            limits.append(limit if mode.cooling_rate_per_s and not mode.is_open_loop else math.inf)
        return np.array(limits)

    def _measure(self) -> Script[None]:
        text = f"reheat: {self._repeats} releases of {self._off_s:g} s, with {self._on_s:g} s between"
        self._mark("reheat", self._off_s, message=text)
        yield from self._cool_down()
        due_s = self.supervisor.time_s + max(self._on_s, _LEAD_S)
        for count in range(self._repeats):
            while not has_come(due_s - _LEAD_S, self.supervisor.time_s):
                yield from self._next_rows(due_s - _LEAD_S)
            if self._is_too_warm(self.supervisor.latest_rows[-1:]):
                yield from self._cool_down()
                if self._is_too_warm(self.supervisor.latest_rows):
                    raise Interrupted("failed", "A mode does not cool below the limit. Raise max_temperature_k.")
            due_s = (yield from self._release(due_s)) + self._on_s
            self.share = (count + 1) / self._repeats
        yield from self._wait(self._on_s)

    def _release(self, due_s: float) -> Script[float]:
        """Returns the time of its end. The tick ends it, whatever becomes of this script."""
        supervisor, release = self.supervisor, _Release()
        obeyed, unread = supervisor.order(Pause(self._off_s, at_s=due_s)), []
        end_s = cut_s = math.inf
        try:
            while not has_come(min(end_s, cut_s), supervisor.time_s):
                look_s = max(due_s, supervisor.time_s) + self._look_s(release)
                unread.append((yield from self._next_rows(min(look_s, end_s, cut_s))))
                if obeyed.done():  # rows may overtake the acknowledgement
                    end_s = obeyed.result() + self._off_s
                    while unread:
                        self._add(release, unread.pop(0), obeyed.result())
                if release.is_cut_short:
                    cut_s = min(cut_s, supervisor.time_s + self._forgetting_s)
        finally:
            # A pause of no length ends the release, but would also end a timed stop that somebody else has ordered.
            is_over = has_come(end_s, supervisor.time_s) or self.steering.starts_in_s
            ended = None if is_over else supervisor.order(Pause(0.0, at_s=due_s))
        if ended:
            end_s = min(end_s, (yield from until_obeyed(supervisor, ended)))
        self._mark("release", end_s - obeyed.result(), obeyed.result())
        self._fastest_per_s = max(self._fastest_per_s, release.share / (end_s - obeyed.result()))
        if release.times_s:
            self._releases.append(release)
        return end_s

    def _look_s(self, release: _Release) -> float:
        """Until the next look at the energy. To save time, a virtual clock runs on while the limit is out of reach."""
        safe_s = 0.0
        if self._releases and not self.supervisor.is_real_time:
            safe_s = (1 - math.sqrt(release.share)) ** 2 / (3 * max(self._fastest_per_s, 1e-9))
        return max(_LOOK_S, safe_s, self._config.loop.nominal_interval_s)

    def _add(self, release: _Release, rows: Structs, start_s: float) -> None:
        times_s = rows["time_s"][:, 0] - start_s
        is_free = (times_s >= 0) & (times_s < self._off_s) & (rows["cause"][:, 0] == Cause.STOPPED)
        if is_free.any():
            occupancies = raw_occupancies(rows)[is_free]
            shares = np.nan_to_num(occupancies / self._limits).max(axis=1)
            release.share = max(release.share, float(shares.max()))
            kept = slice(-release.ticks % self._stride, None, self._stride)
            release.times_s.append(times_s[is_free][kept])
            release.occupancies.append(occupancies[kept].copy())
            release.ticks += len(shares)

    def _is_too_warm(self, rows: Structs) -> bool:
        return bool((np.fmin.reduce(raw_occupancies(rows), axis=0) > self._limits).any())

    def result(self) -> ReheatResult:
        releases = [(np.concatenate(each.times_s), np.concatenate(each.occupancies)) for each in self._releases]
        modes, warnings = [], []
        for index, mode in enumerate(self._config.modes):
            settled = [(t[t >= self._settling_s], n[t >= self._settling_s, index]) for t, n in releases]
            with np.errstate(all="ignore"):
                found = heating_rate(settled, self._lags_s[index], mode.damping_per_s)
            rates = (*(found or (math.nan, math.nan)), mode.diffusion_per_s)
            modes.append(ModeHeating(mode.name, *(each * mode.kelvin_per_quantum for each in rates)))
            if not found:
                warnings.append(f"{mode.name}: the releases are too few or too short. Raise repeats or off_s.")
            elif found[0] < _CLEAR_ERRORS * found[1] < mode.diffusion_per_s - found[0]:
                warnings.append(
                    f"{mode.name}: the releases show no heating, where the config's would have shown. "
                    "Is the particle still there? If it is, raise off_s."
                )
        if ended_early := sum(each.is_cut_short for each in self._releases):
            warnings.append("The mean temperature leaves out releases once they have ended, so it bends down.")
        times_s, temperatures_k, errors_k = self._mean_release(releases)
        names = tuple(mode.name for mode in modes)
        common = self.status, self.message, warnings, self.start_s, names, temperatures_k, errors_k
        return ReheatResult(*common, tuple(modes), times_s, len(releases), ended_early)

    def _mean_release(self, releases: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        """Times, and the mean temperatures at them with their errors."""
        courses = np.full((len(releases), 1 + len(self._kelvin), _CURVE_POINTS), np.nan)
        for course, (times_s, occupancies) in zip(courses, releases, strict=True):
            means, columns = Means(_CURVE_POINTS), dict(enumerate([times_s, *occupancies.T]))
            bins = (times_s / self._off_s * _CURVE_POINTS + 1e-6).astype(int)
            means.add(bins, {str(index): column for index, column in columns.items()})
            course[:] = [means[str(index)] for index in columns]
        counts = np.isfinite(courses).sum(axis=0)
        with np.errstate(all="ignore"):
            mean = np.nansum(courses, axis=0) / counts
            error = np.sqrt(np.nansum((courses - mean) ** 2, axis=0) / (counts * (counts - 1)))
        error *= np.vectorize(widening)(counts)
        zero_points, is_seen = np.array([mode.zero_point for mode in self._config.modes]), counts[0] > 0
        return mean[0, is_seen], (mean[1:, is_seen].T - zero_points) * self._kelvin, error[1:, is_seen].T * self._kelvin
