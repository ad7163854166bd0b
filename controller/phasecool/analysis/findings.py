"""What a run's ticks say is wrong with its config."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from phasecool.analysis.causes import CAUSES
from phasecool.analysis.diagnosis import LONGEST_WINDOW, likely_cause
from phasecool.config import Config, Mode
from phasecool.design import Estimate, LawSetup, followable_detuning_hz, law_of, predict, with_heating
from phasecool.kernels import ROW, Cause, State, Structs
from phasecool.units import quantity

_FEWEST_TICKS = 200
# A smaller error in D or R than this hardly changes the energy.
_TOLERATED_FACTOR = 1.5
# The heating that the loop has measured is rougher than a fit in hindsight, so only a larger change of it is named.
_OTHER_HEATING = 2.5
_MOST_SEEN_DAMPING = 0.5  # γδτ. A mode that forgets its phase between readings looks like one with γδτ near 1
_STILL_THERE = "The last readings are hardly more than noise: is the particle still there?"
_BLOCKS = 20
_LAST_STRETCH = 30  # independent readings, whose mean is below half its expectation once in two thousand
_OUTLINE_TICKS = 1024
# Cooling is judged after this many readings and this Γt, and has failed no less than this far above what it should be.
_FEWEST_DRIVEN_TICKS, _FEWEST_DECAYS, _TOLERATED_WARMTH = 40, 10.0, 3.0


class Findings:
    """Kept by the supervisor, in flat memory."""

    def __init__(self, config: Config) -> None:
        self._ticks_kept = max(law_of(config).rows_to_judge_by // len(config.modes), LONGEST_WINDOW)
        self._batches: deque[Structs] = deque()
        self._ticks = self._ticks_held = 0
        # Every so many ticks of the whole run.
        self._outline, self._stride = np.zeros((0, len(config.modes)), ROW), 1
        self._opening = self._outline  # the first ticks under drive, before a law has adapted to any fault

    def add(self, rows: Structs) -> None:
        """Take in ticks, shaped (ticks, modes)."""
        self._outline = np.concatenate([self._outline, rows[-self._ticks % self._stride :: self._stride]])
        while len(self._outline) > _OUTLINE_TICKS:
            self._outline, self._stride = self._outline[::2], 2 * self._stride
        if len(self._opening) < LONGEST_WINDOW:
            has_begun = np.logical_or.accumulate(rows["amplitude_v"].any(axis=1)) | bool(len(self._opening))
            self._opening = np.concatenate([self._opening, rows[has_begun][:LONGEST_WINDOW]])
        self._batches.append(rows)
        self._ticks += len(rows)
        self._ticks_held += len(rows)
        while self._ticks_held - len(self._batches[0]) >= self._ticks_kept:
            self._ticks_held -= len(self._batches.popleft())

    def ticks_until(self, time_s: float, index: int, unadded: Structs) -> Structs:
        """One mode's last ticks up to a time, for a diagnosis. `unadded` follow those that have been added."""
        parts = [unadded[unadded["time_s"][:, 0] <= time_s, index][-LONGEST_WINDOW:]]
        for batch in reversed(self._batches):
            if sum(map(len, parts)) >= LONGEST_WINDOW:
                break
            parts.append(batch[-LONGEST_WINDOW:, index])
        return np.concatenate(parts[::-1])

    def warnings(self, config: Config) -> list[str]:
        """What to tell the user at the end. Detuning and noise are judged by the run's last three quarters at most."""
        if not self._ticks:
            return []
        rows = np.concatenate(self._batches)[-min(self._ticks - self._ticks // 4, self._ticks_kept) :]
        warnings, interval_s = [], config.loop.nominal_interval_s
        for mode, opening, outline, recent in zip(config.modes, self._opening.T, self._outline.T, rows.T, strict=True):
            found = [*_mostly_held(mode, outline), *_untracked_detuning(config, mode, recent)]
            has_tripped = (recent["state"] == State.TRIPPED).any()  # its runaway passes for heating, also once reset
            found += () if has_tripped else _no_cooling(config, mode, outline, opening, recent)
            factor = _heating_factor(recent[-len(recent) // 4 :])
            is_as_stated = 1 / _OTHER_HEATING < factor < _OTHER_HEATING
            silence = [] if has_tripped else list(_only_noise(config, mode, recent))
            is_too_damped = factor < 1 and factor * mode.damping_per_s * interval_s > _MOST_SEEN_DAMPING
            can_judge = not found and not is_too_damped
            if can_judge and not is_as_stated and not has_tripped:
                heating = _other_heating(config, mode, factor)
                found.append(f"{heating} {_STILL_THERE}" if silence else heating)
                silence = []
            elif can_judge and _is_steady(recent) and _can_be_fitted(config, mode, recent):
                found += _wrong_noise_or_heating(LawSetup(config, mode, mode.demodulator.low_pass, False), recent)
            found += [*silence, *_pickup(mode, recent)]
            warnings += [f"{mode.name}: {text}" for text in found]
        return warnings


def _heating_factor(rows: Structs) -> float:
    return float(np.median(rows["heating_factor"])) or 1.0


def _other_heating(config: Config, mode: Mode, factor: float) -> str:
    found = with_heating(config, mode, factor)
    measured, stated = (quantity(each.diffusion_per_s * mode.kelvin_per_quantum, "K/s") for each in (found, mode))
    other_cause = "a noise that heats the mode, or " if factor > 1 else ""
    return (
        f"the heating rate is about {measured}, where the config gives {stated}. The controller followed it. "
        f"Likely cause: a {'higher' if factor > 1 else 'lower'} pressure, with a linewidth_hz of about "
        f"{found.linewidth_hz:.2g}. Otherwise {other_cause}a wrong thermal_rms_v."
    )


def _pickup(mode: Mode, rows: Structs) -> Iterator[str]:
    """Named if it would have warmed the mode by a tenth or more."""
    pickup = rows["pickup"][-1]
    if abs(pickup) ** 2 > 0.1 * np.median(np.abs(np.nan_to_num(rows["envelope"])) ** 2):
        size_v = abs(pickup) / mode.envelope_per_v
        yield (
            f"the readings hold a pickup of about {quantity(size_v, 'V')}, which is "
            f"{100 * size_v / (mode.demodulator.thermal_rms_v or 1.0):.3g}% of the thermal level. It was learned and "
            "taken out. Look for a reference that leaks into the input, or an offset in the lock-in."
        )


def _mostly_held(mode: Mode, rows: Structs) -> Iterator[str]:
    causes = rows["cause"][rows["state"] == State.HOLDING]
    if len(causes) > max(len(rows) / 2, _FEWEST_DRIVEN_TICKS) and not mode.is_open_loop:
        commonest = CAUSES[Cause(int(np.bincount(causes).argmax()))]
        yield f"the drive was held off in {len(causes) / len(rows):.0%} of the ticks, mostly because {commonest}."


def _no_cooling(config: Config, mode: Mode, rows: Structs, opening: Structs, recent: Structs) -> Iterator[str]:
    """Whether the later readings under drive lie nearer to an undriven mode's than to a cooled one's, as ratios."""
    readings = np.abs(rows["envelope"]) ** 2 / 2
    driven = np.flatnonzero(rows["usable"] & (rows["driven_rate_per_s"] > 0))
    steps_s = np.diff(rows["time_s"], append=rows["time_s"][-1])
    decays = rows["driven_rate_per_s"] * steps_s
    if len(driven) < _FEWEST_DRIVEN_TICKS or decays.sum() < _FEWEST_DECAYS:
        return
    later = driven[len(driven) // 2 :]
    mode = with_heating(config, mode, _heating_factor(rows[later]))
    # What is left of the start's energy, and of the heating during stops, under a drive of half the stated strength.
    left = [float(readings[driven[0]])]
    for decay, step_s in zip(decays.tolist(), steps_s.tolist(), strict=True):
        left.append(left[-1] * math.exp(-decay / 2) if decay else left[-1] + mode.diffusion_per_s * step_s)
    prediction = predict(config, mode)
    cooled = prediction.occupancy + mode.zero_point + prediction.noise_floor + np.array(left)[later]
    undriven = np.minimum(mode.bath_occupancy, left[0] + mode.diffusion_per_s * rows["time_s"][later])
    if np.median(readings[later] - np.maximum(_TOLERATED_WARMTH * cooled, np.sqrt(cooled * undriven))) > 0:
        measured_k, predicted_k = mode.kelvin_per_quantum * np.array([readings[later].mean(), prediction.occupancy])
        had_cooled = np.median(readings[driven[: len(driven) // 2]]) < _TOLERATED_WARMTH * np.median(cooled)
        cause = likely_cause(config, mode, recent if had_cooled else opening, from_start=not had_cooled)
        yield (
            f"the drive did not cool the mode. It reads {measured_k:.3g} K, where {predicted_k:.3g} K is predicted. "
            + cause
        )


def _only_noise(config: Config, mode: Mode, rows: Structs) -> Iterator[str]:
    """The guard takes a while to notice a particle that is lost while cold."""
    interval_s, prediction = config.loop.nominal_interval_s, predict(config, mode)
    rate_per_s, floor = mode.cooling_rate_per_s + mode.damping_per_s, prediction.noise_floor
    if not floor or not mode.cooling_rate_per_s or mode.is_open_loop:
        return
    memory_s = max(interval_s, 1 / rate_per_s, mode.noise_density_s / floor)
    count = math.ceil(_LAST_STRETCH * memory_s / interval_s)
    last = rows[-count:]
    last = last[last["usable"] & (last["state"] == State.COOLING)]
    if len(last) < 0.9 * count:
        return
    reading, expected = np.mean(np.abs(last["envelope"]) ** 2) / 2, prediction.occupancy + mode.zero_point + floor
    if reading < expected / 2 < math.inf and floor / _TOLERATED_FACTOR < reading < floor * _TOLERATED_FACTOR:
        yield (
            "the last readings are only the noise floor, and under half of what is predicted. Is the particle still "
            "there? If it is, noise_v_per_rthz or linewidth_hz is too high."
        )


def _untracked_detuning(config: Config, mode: Mode, rows: Structs) -> Iterator[str]:
    steps_s = np.diff(rows["sample_time_s"])
    is_pair = rows["usable"][1:] & rows["usable"][:-1] & (steps_s > 0)
    if len(rows) < _FEWEST_TICKS or is_pair.sum() < _FEWEST_TICKS / 2 or mode.cooling_rate_per_s == 0:
        return
    turns = rows["envelope"][1:][is_pair] * rows["envelope"][:-1][is_pair].conjugate()
    blocks = np.array([block.mean() for block in np.array_split(turns, _BLOCKS)])
    angles_rad = np.angle(blocks * blocks.sum().conjugate()) + np.angle(blocks.sum())
    hz_per_rad = 1 / (2 * math.pi * np.median(steps_s[is_pair]))
    turning_hz, error_hz = angles_rad.mean() * hz_per_rad, angles_rad.std() / math.sqrt(_BLOCKS) * hz_per_rad
    followed_hz = followable_detuning_hz(config, mode)
    if abs(turning_hz) > max(followed_hz, 6 * error_hz):
        found_hz = mode.frequency_hz + rows["reference_offset_hz"][1:][is_pair].mean() + turning_hz
        advice = "" if law_of(config).tracks_frequency else ', or use law = "kalman", which tracks it'
        yield (
            f"the mode is detuned by about {turning_hz:+.3g} Hz from the demodulator, and the {config.loop.law} law "
            f"follows {followed_hz:.2g} Hz. Set frequency_hz to about {found_hz:.9g}{advice}."
        )


def _can_be_fitted(config: Config, mode: Mode, rows: Structs) -> bool:
    """A board may thin its rows, or filter without telling the law. A fit would take either for another noise."""
    has_hidden_filter = config.loop.runs_on == "board" and mode.demodulator.low_pass is None
    return bool(np.median(np.diff(rows["tick"])) == 1) and not has_hidden_filter


def _is_steady(rows: Structs) -> bool:
    """While a mode is still cooling, its innovations are mostly the errors of the drive's calibration."""
    occupancy = rows["occupancy"][np.isfinite(rows["occupancy"])]
    if len(occupancy) < _FEWEST_TICKS:
        return False
    earlier, later = (np.mean(half) for half in np.array_split(occupancy, 2))
    return bool(later / 4 < earlier < later * 4)


def _wrong_noise_or_heating(setup: LawSetup, rows: Structs) -> Iterator[str]:
    mode, followed = setup.mode, with_heating(setup.config, setup.mode, _heating_factor(rows))
    fit = law_of(setup.config).fit_noise_and_diffusion(setup._replace(mode=followed), rows)
    if fit is None:
        return
    noise, diffusion = fit
    if _differs(noise, mode.noise_density_s, _TOLERATED_FACTOR):
        floor_v_per_rthz = math.sqrt(2 * (noise.best if noise.least else noise.most)) / mode.envelope_per_v
        stated_v_per_rthz = math.sqrt(2 * mode.noise_density_s) / mode.envelope_per_v
        keys = "noise_v_per_rthz or quantum.efficiency" if mode.quantum else "noise_v_per_rthz"
        yield (
            f"the readings show a detection noise of {'about' if noise.least else 'under'} "
            f"{floor_v_per_rthz:.2g} V/√Hz, where the config gives {stated_v_per_rthz:.2g}. Correct {keys}."
        )
    # Behind a filter that is slower than the drive, the fit of a right config can find as little as half the heating.
    is_blurred = setup.low_pass is not None and mode.cooling_rate_per_s * setup.low_pass.lag_s > 1
    if _differs(diffusion, mode.diffusion_per_s, _TOLERATED_FACTOR * (2 if is_blurred else 1)):
        diffusion_per_s = diffusion.best if diffusion.least else diffusion.most
        linewidth_hz, stated_hz = (
            rate / (2 * math.pi * (mode.bath_occupancy + mode.zero_point))
            for rate in (diffusion_per_s, mode.diffusion_per_s)
        )
        keys = "linewidth_hz or quantum.backaction_per_s" if mode.quantum else "linewidth_hz"
        yield (
            f"the readings show the heating of a linewidth of {'about' if diffusion.least else 'under'} "
            f"{linewidth_hz:.2g} Hz, where the config gives {stated_hz:.2g}. Correct {keys}. A wrong thermal_rms_v, "
            "a drift or a badly calibrated drive looks the same."
        )


def _differs(found: Estimate, stated: float, factor: float) -> bool:
    is_more = found.least > stated and found.best > stated * factor
    return is_more or (found.most < stated and found.best < stated / factor)
