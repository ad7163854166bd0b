"""Why a drive heats or does not cool, from how the readings answered the drives that were sent.

Each cause is the envelope's equation with one thing wrong:
    d(log a)/dt = iΔ − (g/2)·Γ(t − τ)·exp(i(φ + π/2 − 2 arg a))
That is linear in the complex gain g and the detuning Δ, so each cause's evidence has a closed form.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from phasecool.analysis.means import Array
from phasecool.config import Config, Mode
from phasecool.design import noise_bandwidth_hz, reading_age_s
from phasecool.kernels import Cause, Structs
from phasecool.units import quantity

LONGEST_WINDOW = 1000
"""The most ticks that a diagnosis looks at."""

_UNCLEAR = "The readings point to no one cause. Run `phasecool calibrate`."
_FEWEST_STEPS, _LEAST_WINDOW, _WINDOW_DECAYS = 3, 40, 12.0  # the last is Γt
_SUBSTEPS, _BLOCK_DECAYS, _FEWEST_BLOCKS = 8, 0.2, 12
# Steps are correlated and the model is rough, so many count as no more than this, and none fits better than this.
_MOST_INDEPENDENT, _MODEL_ERROR = 60, 0.03
_USUAL_ERROR, _USUAL_DETUNING = 0.25, 0.15  # of a gain or a Duffing shift that is right, and of a frequency, in Γ
_DOUBTFUL_DUFFING = 2.5  # in Γ. A larger shift hides how the drive turns the envelope
_LONGER_DELAYS = np.geomspace(0.3, 10, 32)  # in 1/Γ
# In log evidence: the cost of a second fault or of a search over delays, and the lead that rules a rival out.
_UNLIKELY, _CLEAR_LEAD = 3.0, 1.0
_LARGEST_ENVELOPE = 1e20  # beyond any mode, and far from overflowing a fit
_EXCESS_SCATTER = 6.0  # times the variance that the config gives

Spread = tuple[float, float, float]
"""The expected g, and the spreads of its two parts."""
_RIGHT_GAIN, _ANY_ANGLE = (1.0, _USUAL_ERROR, _USUAL_ERROR), (0.0, 0.8, 0.8)


class _Fit(NamedTuple):
    evidence: float
    cause: str
    gain: complex = 1
    detuning_hz: float = 0.0
    extra_delay_s: float = 0.0


def likely_cause(config: Config, mode: Mode, rows: Structs, *, from_start: bool = False) -> str:
    """The cause and its fix, from the end of a mode's driven ticks, or their start. The config has the real filters."""
    driven = np.flatnonzero(rows["amplitude_v"] > 0)
    if not len(driven) or not mode.cooling_rate_per_s:
        return _UNCLEAR
    wanted = _WINDOW_DECAYS / (mode.cooling_rate_per_s * config.loop.nominal_interval_s)
    count = int(np.clip(wanted, _LEAST_WINDOW, LONGEST_WINDOW))
    rows = rows[driven[0] :][:count] if from_start else rows[: driven[-1] + 2][-count:]
    readings = rows[_has_reading(rows)]
    if len(readings) <= _FEWEST_STEPS:  # no drive is that quick
        return _sentence(config, mode, _Fit(0, "noise")) if len(readings) == len(rows) else _UNCLEAR
    found, *others = _ranked_causes(config, mode, rows)
    ticks = len(rows) if _is_thinned(config, rows) else np.ptp(rows["tick"]) + 1
    kept_share = np.count_nonzero(rows["amplitude_v"]) / ticks
    if found.cause in ("none", "heating", "noise") and kept_share < 0.5 and Cause.LATE in rows["cause"]:
        return (
            f"Likely cause: the loop could not keep time, and drove in only {kept_share:.0%} of its ticks. "
            "Raise loop.interval_s, or set loop.realtime_priority."
        )
    if found.cause == "none":
        is_too_fast = mode.cooling_rate_per_s * reading_age_s(config, mode, mode.demodulator.low_pass) > 1
        return _sentence(config, mode, found) if is_too_fast else _UNCLEAR
    rivals = [each for each in others if each.cause not in (found.cause, "none")]
    rivals = [each for each in rivals if found.evidence - each.evidence < _CLEAR_LEAD]
    if len({each.cause for each in rivals}) > 1:
        return _UNCLEAR
    return _sentence(config, mode, found, *rivals[:1])


def _is_thinned(config: Config, rows: Structs) -> bool:
    """A fast board reports only every so many ticks. On a PC, a gap is a tick that was missed."""
    return config.loop.runs_on == "board" and bool(np.median(np.diff(rows["tick"])) > 1)


def _has_reading(rows: Structs) -> Array:
    """A jump is doubted by the guard, but is just what this is after."""
    is_new = np.diff(np.fmax.accumulate(rows["sample_time_s"]), prepend=-math.inf) > 0
    is_trusted = rows["usable"] | np.isin(rows["cause"], (Cause.JUMP, Cause.GLITCH))
    has_reading: Array = is_new & is_trusted & (np.abs(rows["envelope"]) < _LARGEST_ENVELOPE)
    return has_reading


class _Steps:
    """From each reading to the next: the change in log a, and what each unknown adds to it."""

    def __init__(self, config: Config, mode: Mode, rows: Structs, is_inverted: bool, extra_delay_s: float = 0) -> None:
        good, self._rate_per_s, self._extra_delay_s = rows[_has_reading(rows)], mode.cooling_rate_per_s, extra_delay_s
        # The pickup that is learned meanwhile may be the fault's doing.
        seen = good["envelope"] + good["pickup"] - good["pickup"][0] + 1e-30
        seen, references_hz = seen.conj() if is_inverted else seen, good["reference_offset_hz"]
        # Where the frequency was before: as the config has it at a run's start, and otherwise as it was followed.
        followed_hz = np.nan_to_num(good["detuning_hz"][0], nan=references_hz[0])
        self._usual_hz = followed_hz - _duffing_hz(mode, seen[0]) if good["tick"][0] else 0.0
        # A row has the reference that followed its reading.
        earlier_hz = np.append(references_hz[0] * bool(good["tick"][0]), references_hz[:-1])
        self.readings = readings = _before_filter(mode, seen, self._usual_hz - earlier_hz)

        steps_s, sizes = np.diff(good["sample_time_s"]), np.abs(readings)
        turn, duffing_hz = 2j * math.pi * steps_s, _duffing_hz(mode, np.sqrt(sizes[1:] * sizes[:-1]))
        known = turn * (duffing_hz - references_hz[:-1])
        expected = known + turn * self._usual_hz
        changes = np.log(readings[1:] / readings[:-1] * np.exp(-expected)) + expected
        angles_rad = np.angle(readings[0]) + np.append(0, np.cumsum(changes.imag))
        pull = _pull(config, mode, rows, angles_rad, extra_delay_s)

        weights = np.minimum(sizes[1:], sizes[:-1]) * (steps_s < 3 * np.median(steps_s))  # a hold may hide whole turns
        trust = 1 / np.hypot(1, 2 * math.pi * duffing_hz / (_DOUBTFUL_DUFFING * mode.cooling_rate_per_s))
        columns = np.array([changes - known, pull, 1j * pull, turn, turn * duffing_hz]) * weights
        # Detection noise cancels from one step to the next, so sums of a few tell more.
        block = max(
            1, min(round(_BLOCK_DECAYS / (self._rate_per_s * np.median(steps_s))), len(steps_s) // _FEWEST_BLOCKS)
        )
        starts = np.arange(0, len(steps_s), block)
        self.block_s = block * float(np.median(steps_s))
        parts = np.hstack([np.add.reduceat(each, starts, axis=1) for each in (columns.real, columns.imag * trust)])
        self.changes, self._terms = parts[0], parts[1:].T

    def least_misfit(self) -> float:
        return float(np.sum((self.changes - self._terms @ np.linalg.lstsq(self._terms, self.changes)[0]) ** 2))

    def fit(self, cause: str, variance: float, gain: Spread, detuning: float = _USUAL_DETUNING) -> _Fit:
        """`detuning` is the spread of Δ, in Γ."""
        expected = np.array([gain[0], 0, self._usual_hz, 0])
        spreads = np.array([gain[1], gain[2], detuning * self._rate_per_s / (2 * math.pi), _USUAL_ERROR])
        misfit = (self.changes - self._terms @ expected) / math.sqrt(variance)
        matrix = self._terms * spreads / math.sqrt(variance)
        curvature = matrix.T @ matrix + np.eye(len(spreads))
        moves = np.linalg.solve(curvature, matrix.T @ misfit)
        cost = np.sum((misfit - matrix @ moves) ** 2) + moves @ moves + np.linalg.slogdet(curvature)[1]
        real, imaginary, detuning_hz, _ = expected + moves * spreads
        return _Fit(-cost / 2, cause, complex(real, imaginary), detuning_hz, self._extra_delay_s)


def _duffing_hz(mode: Mode, envelope: Array) -> Array:
    shift_hz: Array = mode.duffing_hz * np.abs(envelope) ** 2 / (2 * mode.bath_occupancy)
    return shift_hz


def _before_filter(mode: Mode, readings: Array, cold_offsets_hz: Array) -> Array:
    """Undo the turn and the loss of a line that is off the reference, as far as it is known to be."""
    if not (low_pass := mode.demodulator.low_pass):
        return readings
    undone = readings
    for _ in range(2):
        undone = readings / low_pass.response(cold_offsets_hz + _duffing_hz(mode, undone), most_corners=1)
    return undone


def _pull(config: Config, mode: Mode, rows: Structs, angles_rad: Array, extra_delay_s: float) -> Array:
    """What the drives that were sent add to each step of log a, if g = 1."""
    good = rows[_has_reading(rows)]
    times_s, steps_s = good["sample_time_s"], np.diff(good["sample_time_s"])
    lag_s = reading_age_s(config, mode, mode.demodulator.low_pass) - config.loop.nominal_interval_s / 2 + extra_delay_s
    within_s = (np.arange(_SUBSTEPS) + 0.5) / _SUBSTEPS * steps_s[:, None]
    if _is_thinned(config, rows):  # then one tick's drive stands for its whole step
        sent_s = times_s[:-1, None] + within_s / np.diff(good["tick"])[:, None]
    else:
        sent_s = times_s[:-1, None] + within_s - lag_s
    phases_rad = rows["phase_rad"] - math.radians(mode.generator.phase_offset_deg)
    drives = np.append(0, rows["amplitude_v"] * mode.rate_per_s_per_v * 1j * np.exp(1j * phases_rad))
    sent = drives[np.searchsorted(np.fmax.accumulate(rows["sample_time_s"]), sent_s, side="right")]
    pull: Array = -(sent * np.exp(-2j * np.interp(sent_s + lag_s, times_s, angles_rad))).mean(axis=1) * steps_s / 2
    return pull


def _ranked_causes(config: Config, mode: Mode, rows: Structs) -> list[_Fit]:
    """The likeliest first. "none" is a drive that works as the config says."""
    plain, inverted = (_Steps(config, mode, rows, is_inverted) for is_inverted in (False, True))
    delayed = [_Steps(config, mode, rows, False, each / mode.cooling_rate_per_s) for each in _LONGER_DELAYS]
    whole, misfit = plain.changes @ plain.changes, min(each.least_misfit() for each in (plain, inverted, *delayed))
    if not (variance := (misfit + _MODEL_ERROR**2 * whole) / min(len(plain.changes), _MOST_INDEPENDENT)) > 0:
        return [_Fit(0, "none")]
    offset = plain.fit("offset", variance, _ANY_ANGLE)
    # An actuator's sign is often unknown, so half a turn is likelier than another angle.
    half_turn = plain.fit("offset", variance, (-1.0, _USUAL_ERROR, _USUAL_ERROR))
    as_stated = plain.fit("none", variance, _RIGHT_GAIN)
    fits = [
        as_stated._replace(evidence=as_stated.evidence + _UNLIKELY),  # or chance would often blame the drive
        offset._replace(evidence=max(offset.evidence, half_turn.evidence)),
        plain.fit("detuning", variance, _RIGHT_GAIN, 1 / (mode.cooling_rate_per_s * config.loop.nominal_interval_s)),
        plain.fit("strong", variance, (10, 20, 1)),
        plain.fit("absent", variance, (0, 0.2, 0.05)),
        inverted.fit("inverted", variance, _RIGHT_GAIN),
    ]
    unlikely = [inverted.fit("inverted", variance, _ANY_ANGLE, 4)]
    unlikely += [each.fit("delay", variance, _RIGHT_GAIN) for each in delayed]
    fits += [each._replace(evidence=each.evidence - _UNLIKELY) for each in unlikely]
    fits.sort(key=lambda each: -each.evidence)
    # The model is poor for a very strong drive, so what it leaves of that is no sign of anything else.
    is_strong = fits[0].cause == "strong" and fits[0].evidence > fits[1].evidence + _UNLIKELY
    if not is_strong and misfit > whole / 3 and (random := _random_cause(config, mode, plain, misfit)):
        return [_Fit(0, random)]
    return fits


def _random_cause(config: Config, mode: Mode, steps: _Steps, misfit: float) -> str:
    """Scatter that no fault of the drive explains. A heated mode keeps its phase for a while, and noise does not."""
    interval_s, low_pass, readings = config.loop.nominal_interval_s, mode.demodulator.low_pass, steps.readings
    noise = mode.noise_density_s * noise_bandwidth_hz(low_pass, interval_s)
    if misfit / len(steps.changes) < _EXCESS_SCATTER * (mode.diffusion_per_s * steps.block_s + 2 * noise):
        return ""
    lag = min(math.ceil(2.5 * low_pass.lag_s / interval_s) if low_pass else 1, len(readings) // 2)
    kept = abs(np.vdot(readings[:-lag], readings[lag:])) / np.abs(readings[:-lag] * readings[lag:]).sum()
    return "noise" if kept < 0.55 else "heating"


def _sentence(config: Config, mode: Mode, found: _Fit, rival: _Fit | None = None) -> str:
    cause, fix = _described(config, mode, found)
    if rival:
        other = _described(config, mode, rival)[0]
        return f"Likely cause: {cause}, or else {other}. `phasecool calibrate` tells which."
    return f"Likely cause: {cause}. {fix}."


def _described(config: Config, mode: Mode, found: _Fit) -> tuple[str, str]:
    wrong_deg = -10 * round(math.degrees(cmath.phase(found.gain)) / 10)
    needed_deg = round(math.remainder(mode.generator.phase_offset_deg + wrong_deg, 360))
    delay = quantity(float(f"{config.delay_s(mode) + found.extra_delay_s:.1g}"), "s")
    calibrate = "Run `phasecool calibrate`"
    match found.cause:
        case "offset":
            return f"phase_offset_deg is wrong by about {abs(wrong_deg)}°", f"{calibrate}, or try {needed_deg}"
        case "inverted":
            return "Y is inverted", f"{calibrate}, or set conjugate = {str(not mode.demodulator.conjugate).lower()}"
        case "detuning":
            return f"a detuning of about {found.detuning_hz:+.3g} Hz from frequency_hz", calibrate
        case "strong":
            return "the drive is far stronger than rate_per_s_per_v says", "Raise that, and run `phasecool calibrate`"
        case "absent":
            return "the drive does not reach the mode", "Check the cables, and run `phasecool calibrate`"
        case "delay":
            return f"the loop's delay is about {delay}, which is more than delay_s says", calibrate
        case "noise":
            return "the readings are far noisier than noise_v_per_rthz says", "Check the detector"
        case "heating":
            return "the mode is heated far faster than linewidth_hz says", "Check the pressure and the trap's noise"
    return "Γ is too high for the interval, delay and filter", "See `phasecool check`"
