"""The keys that every `[mode.demodulator]` and `[mode.generator]` has. Drivers subclass these to add more."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator, Field

from phasecool.config.table import LIVE, BadKey, Table, lower_case
from phasecool.kernels import MAX_FILTER_ORDER

SIMULATOR = ("sim", "")
"""The one instrument that serves every simulated table."""
VIRTUAL_DRIVERS = ("sim", "replay")


class LowPass(NamedTuple):
    """Equal first-order stages in series."""

    corner_hz: float
    """Of each stage: 1/(2π·time constant)."""
    order: int

    @property
    def lag_s(self) -> float:
        """The group delay at low frequency."""
        return self.order / (2 * math.pi * self.corner_hz)

    @property
    def spread_s(self) -> float:
        """The mean time between two moments that the filter remembers."""
        return 2 * self.lag_s * math.comb(2 * self.order, self.order) / 4.0**self.order

    @property
    def noise_bandwidth_hz(self) -> float:
        """Two-sided: white noise of density R comes out with variance R times this."""
        return math.pi * self.corner_hz * math.comb(2 * self.order - 2, self.order - 1) / 4.0 ** (self.order - 1)

    def response(self, offset_hz: ArrayLike, *, most_corners: float = math.inf) -> NDArray[np.complex128]:
        """The gain for an envelope that turns at this frequency, or at `most_corners` if that is less."""
        corners = np.clip(np.divide(offset_hz, self.corner_hz), -most_corners, most_corners)
        return np.asarray((1 + 1j * corners) ** -self.order)

    def power_gain(self, offset_hz: ArrayLike) -> NDArray[np.float64]:
        """The share of a signal's power that passes, at this distance from the reference."""
        return np.abs(self.response(offset_hz)) ** 2


class _InstrumentConfig(Table):
    driver: Annotated[str, BeforeValidator(lower_case)] = "sim"
    """The driver's name."""
    address: str = ""
    """Where the instrument is. Tables with the same driver and address share one connection."""

    @property
    def is_simulated(self) -> bool:
        return self.driver == SIMULATOR[0]

    @property
    def is_real(self) -> bool:
        return self.driver not in VIRTUAL_DRIVERS

    @property
    def instrument(self) -> tuple[str, str]:
        """The driver and address of the connection that serves this table."""
        return SIMULATOR if self.is_simulated else (self.driver, self.address)


class DemodulatorConfig(_InstrumentConfig):
    """How a mode is measured."""

    thermal_rms_v: float | None = Field(None, ge=1e-12, le=1e6)
    """The uncooled mode's RMS voltage at the input. Required on a real instrument; otherwise 1 V."""
    noise_v_per_rthz: float = Field(0.0, ge=0, le=1e6)
    """The one-sided noise floor at the input."""
    bandwidth_hz: float | None = Field(None, ge=1e-6, le=1e9)
    """The corner of each low-pass stage, 1/(2π·time constant). Left out, the simulator adds no lag."""
    filter_order: int = Field(1, ge=1, le=MAX_FILTER_ORDER)
    """The number of low-pass stages, each 6 dB per octave."""
    conjugate: bool = False
    """True where the instrument's Y is inverted."""

    @property
    def low_pass(self) -> LowPass | None:
        """The filter that is asked for."""
        return None if self.bandwidth_hz is None else LowPass(self.bandwidth_hz, self.filter_order)


class GeneratorConfig(_InstrumentConfig):
    """How a mode is driven."""

    rate_per_s_per_v: float | None = Field(None, ge=1e-9, le=1e15)
    """Γ per volt of peak amplitude. Required on a real instrument; otherwise 100."""
    max_v: float | None = Field(None, gt=0, le=1e6)
    """The peak voltage that the sum of tones on this actuator never exceeds. Required on a real instrument."""
    phase_offset_deg: Annotated[float, LIVE] = Field(0.0, ge=-720, le=720)
    """Added to φ before it is sent."""
    delay_s: float | None = Field(None, ge=0, le=10)
    """From a sample to its drive taking effect, without the filter's lag. Left out, `simulator.delay_s`."""
    actuator: str | None = None
    """Any name, the same for modes whose tones reach one actuator. Left out, those on one output share it."""

    @property
    def output_name(self) -> str:
        """The output that carries the tone. A driver with several outputs adds which one."""
        return f"{self.driver} {self.address}".strip()


def check_monitor(monitor: DemodulatorConfig, demodulator: DemodulatorConfig) -> None:
    """Raises BadKey unless the monitor is a second detector of the same motion."""
    if (monitor.is_real, monitor.is_simulated) != (demodulator.is_real, demodulator.is_simulated):
        raise BadKey(
            "monitor.driver",
            f"a {monitor.driver!r} monitor cannot see the motion that a {demodulator.driver!r} demodulator does. "
            "Make both real, both simulated or both replayed.",
        )
    if not monitor.is_simulated and _source(monitor) == _source(demodulator):
        raise BadKey(
            "monitor.address",
            "is the demodulator's own input, and so not out of the loop. Give the monitor another input or instrument.",
        )


def _source(table: DemodulatorConfig) -> object:
    """What tells one signal from another: the instrument, and its input or else all of the driver's own keys."""
    own_keys = table.model_dump(exclude=set(DemodulatorConfig.model_fields))
    return table.instrument, own_keys.get("input", own_keys)
