"""Measuring one undriven mode through its demodulator, from a rough frequency."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from phasecool.analysis.calibration import Sway, Wander, find_detuning_hz, fit_sway, fit_wander
from phasecool.config import Config
from phasecool.errors import InstrumentError
from phasecool.rig import Rig, WallClock
from phasecool.session import OnProgress
from phasecool.session.setting_up.draft import Draft, Entry, rounded
from phasecool.session.setting_up.lines import Line
from phasecool.session.setting_up.listening import Heard, Listening, listen
from phasecool.units import quantity

ROUGH_SHARE = 0.02
"""By how much a rough frequency may be wrong."""
_REACH_HZ = 30.0  # much further off, a reading that is dated by a busy PC has no usable phase
_SLOW_INTERVAL_S = 0.02
_STEPS_EACH_WAY, _MOST_STEPS_EACH_WAY = 3, 25
_SHORTEST_GAP_S = 0.002
_WIDE_REACH_HZ = 5000.0  # a hot particle's Duffing shift is a few kHz at most
_WIDE_ORDER = 4  # or the other modes would leak through so wide a filter
_RESOLVED = 20.0  # γ times the time listened


class NoLineError(InstrumentError):
    """The demodulator shows nothing that keeps its phase."""


class _Followed(NamedTuple):
    reference_hz: float
    y_sign: int
    heard: Heard
    sway: Sway


class ModeMeter:
    """Listens with the drive off. It raises NoLineError if there is no mode."""

    def __init__(self, draft: Draft, index: int, rough_hz: float, widest_hz: float, on_progress: OnProgress) -> None:
        self._draft, self._index, self._on_progress = draft, index, on_progress
        self._rough_hz, self._widest_hz = rough_hz, widest_hz

    def measure(self, line: Line | None, listen_s: float) -> dict[str, Entry]:
        """The mode's keys. With no `line` from a scope, the frequency is only the user's rough one."""
        reach_hz = min(max(line.resolution_hz / 2 if line else 0.0, _REACH_HZ), self._widest_hz / 2)
        near_hz = self._rough_hz if line else self._close_in(reach_hz)
        found = self._follow_narrowly(near_hz, reach_hz, listen_s) or self._follow_widely(near_hz, listen_s)
        if not found:
            raise NoLineError(
                f"No line keeps its phase near {quantity(self._rough_hz, 'Hz')}. Check the detector's cable, and that "
                "the mode is uncooled and no wider than the instrument is quick. A closer --frequency-hz helps."
            )
        reference_hz, y_sign, heard, sway = found
        slope, seen_v2 = y_sign * sway.hz_per_v2, float(np.mean(sway.amplitudes_v**2))
        wander = fit_wander(heard.times_s, sway.amplitudes_v)
        entries = self._thermal_entries(heard, seen_v2, wander, slope) | _noise_entry(heard, wander, line)
        thermal_v2 = float(self._given("demodulator.thermal_rms_v") or entries["demodulator.thermal_rms_v"].value) ** 2
        frequency_hz = reference_hz + y_sign * sway.rest_hz
        if slope:
            entries["duffing_hz"] = Entry(rounded(slope * thermal_v2, 3), "measured, at the energy of thermal_rms_v")
        else:
            frequency_hz -= (self._given("duffing_hz") or 0.0) * seen_v2 / thermal_v2
        if sway.drift_hz_per_rts:
            entries["drift_hz_per_rts"] = Entry(rounded(sway.drift_hz_per_rts), "measured, roughly")
        if y_sign < 0:
            entries["demodulator.conjugate"] = Entry(True, "measured")
        return {"frequency_hz": Entry(round(frequency_hz, 3), "measured, with the drive off"), **entries}

    def _follow_narrowly(self, near_hz: float, reach_hz: float, listen_s: float) -> _Followed | None:
        """For a mode that stays within a few hertz for a second."""
        if not (located := self._locate(near_hz, reach_hz)):
            return None
        (frequency_hz, y_sign, rms_v), corner_hz = located, min(2 / _SHORTEST_GAP_S, self._widest_hz)
        settings = {"mode.demodulator.thermal_rms_v": self._given("demodulator.thermal_rms_v") or min(4 * rms_v, 0.25)}
        plan = Listening(100, listen_s, 2 / corner_hz)
        (heard,) = self._listen("Listening to", self._config(corner_hz, settings), [frequency_hz], plan)
        sway = fit_sway(heard.times_s, heard.volts, heard.low_pass, corner_hz / 2)
        if not sway or sway.is_steady:
            detuning_hz = find_detuning_hz(heard.times_s, heard.volts, reach_hz / 4) or 0.0
            sway = Sway(detuning_hz, 0.0, 0.0, np.abs(heard.volts))
        return _Followed(frequency_hz, y_sign, heard, sway)

    def _follow_widely(self, near_hz: float, listen_s: float) -> _Followed | None:
        """For one that sways or is broad, as fast as the instrument reads. A second reference gives the sign of Y."""
        corner_hz = min(_WIDE_REACH_HZ, self._widest_hz)
        config, step_hz = self._config(corner_hz, {"mode.demodulator.filter_order": _WIDE_ORDER}), corner_hz / 8
        sways = []
        for reference_hz, share in ((near_hz - step_hz / 2, 0.3), (near_hz + step_hz / 2, 1.0)):
            plan = Listening(200, share * listen_s, 1 / corner_hz)
            (heard,) = self._listen("Following", config, [reference_hz], plan)
            if not (sway := fit_sway(heard.times_s, heard.volts, heard.low_pass, corner_hz)):
                return None
            sways.append(sway)
        below, above = sways
        power_v2 = float(np.mean(below.amplitudes_v**2))
        slower = (below.rest_hz - above.rest_hz + (below.hz_per_v2 - above.hz_per_v2) * power_v2) / step_hz
        return _Followed(reference_hz, 1 if slower > 0 else -1, heard, above) if 0.3 < abs(slower) < 2 else None

    def _close_in(self, reach_hz: float) -> float:
        """Step the reference to where the reading is largest, behind ever narrower filters."""
        centre_hz, span_hz = self._rough_hz, min(ROUGH_SHARE * self._rough_hz, 2 * self._widest_hz)
        while span_hz > reach_hz:
            config = self._config(span_hz / _STEPS_EACH_WAY)
            low_pass = Rig(config, WallClock()).abilities()[0].low_pass
            step_hz = min(low_pass.corner_hz if low_pass else math.inf, span_hz / 2)
            each_way = min(round(span_hz / step_hz), _MOST_STEPS_EACH_WAY)
            references_hz = [centre_hz + step * step_hz for step in range(-each_way, each_way + 1)]
            heard = self._listen("Searching for", config, references_hz, Listening(8, 0.04, 0.5 / step_hz))
            centre_hz, span_hz = references_hz[int(np.argmax([each.rms_v for each in heard]))], step_hz
        return centre_hz

    def _locate(self, near_hz: float, reach_hz: float) -> tuple[float, int, float] | None:
        """The frequency, the sign of Y and the RMS voltage. A line turns slower as the reference nears it."""
        references_hz = [near_hz - reach_hz / 2, near_hz + reach_hz / 2]
        plan = Listening(50, 0.4, max(_SHORTEST_GAP_S, 0.2 / reach_hz))
        # An instrument that streams takes its sample rate from the interval, and that rate does leave aliases.
        config = self._config(2 * reach_hz, {"loop.interval_s": min(1 / reach_hz, _SLOW_INTERVAL_S)})
        heard = self._listen("Tuning to", config, references_hz, plan)
        below_hz, above_hz = (find_detuning_hz(each.times_s, each.volts, 2 * reach_hz) for each in heard)
        if below_hz is None or above_hz is None or not 0.5 < abs(below_hz - above_hz) / reach_hz < 1.5:
            return None
        y_sign = 1 if below_hz > above_hz else -1
        return references_hz[1] + y_sign * above_hz, y_sign, max(each.rms_v for each in heard)

    def _thermal_entries(self, heard: Heard, seen_v2: float, wander: Wander, slope: float) -> dict[str, Entry]:
        """The amplitude's diffusion is γV²/2. Only a time much longer than 1/γ tells the two factors apart."""
        span_s, seen = float(np.ptp(heard.times_s)), max(seen_v2 - 2 * wander.noise_v2, seen_v2 / 100)
        product = 2 * wander.diffusion_v2_per_s
        source = "ASSUMED: an upper bound, from" if wander.is_diffusion_hidden else "measured, from"
        rms_v, linewidth_hz = self._given("demodulator.thermal_rms_v"), self._given("linewidth_hz")
        rms = Entry(rounded(math.sqrt(seen)), f"measured over {span_s:.2g} s, to about 20%")
        if linewidth_hz and not wander.is_diffusion_hidden:
            rms_v = rms_v or math.sqrt(product / (math.tau * linewidth_hz))
            rms = Entry(rounded(rms_v), f"{source} the mode's diffusion and linewidth_hz")
        elif not rms_v and slope * (duffing_hz := self._given("duffing_hz") or 0.0) > 0:
            rms_v = math.sqrt(duffing_hz / slope)
            rms = Entry(rounded(rms_v, 3), "measured, from the mode's shift and duffing_hz")
        elif not rms_v and product / seen * span_s < _RESOLVED:
            rms = rms._replace(remark=f"ASSUMED: as it was over {span_s:.2g} s. The thermal mean may be 3 times off")
            source = "ASSUMED: an upper bound, from" if wander.is_diffusion_hidden else "ASSUMED: from"
        width = Entry(
            rounded(product / (rms_v or math.sqrt(seen)) ** 2 / math.tau),
            f"{source} the mode's diffusion and thermal_rms_v",
        )
        return {"linewidth_hz": width, "demodulator.thermal_rms_v": rms}

    def _config(self, corner_hz: float, settings: dict[str, float] | None = None) -> Config:
        keys = {"loop.interval_s": _SLOW_INTERVAL_S, "mode.frequency_hz": self._rough_hz}
        keys |= {"mode.demodulator.bandwidth_hz": corner_hz, "mode.demodulator.filter_order": 2}
        return self._draft.listening_config(self._index, keys | (settings or {}))

    def _listen(self, verb: str, config: Config, references_hz: list[float], plan: Listening) -> list[Heard]:
        on_share = partial(self._on_progress, f"{verb} the mode near {quantity(self._rough_hz, 'Hz')}")
        return listen(config, references_hz, plan, on_share)

    def _given(self, key: str) -> float | None:
        value = self._draft.given(self._index, key)
        return None if value is None else float(value)


def _noise_entry(heard: Heard, wander: Wander, line: Line | None) -> dict[str, Entry]:
    """The scope's floor is taken where the demodulator's is hidden, by diffusion or by another mode's leak."""
    noise_v2, bandwidth_hz = wander.noise_v2, len(heard.times_s) / float(np.ptp(heard.times_s))
    if low_pass := heard.low_pass:
        # The filter smooths the diffusion, which then passes for less noise.
        noise_v2 += wander.diffusion_v2_per_s * low_pass.spread_s / 2
        bandwidth_hz = low_pass.noise_bandwidth_hz
    floor = math.sqrt(2 * noise_v2 / bandwidth_hz)
    remark = "ASSUMED: an upper bound, since the mode's diffusion hides it" if wander.is_noise_hidden else "measured"
    if line and line.floor_v_per_rthz < floor * (1 if wander.is_noise_hidden else 0.7):
        floor, remark = line.floor_v_per_rthz, "measured, by the scope"
    return {"demodulator.noise_v_per_rthz": Entry(rounded(floor), remark)}
