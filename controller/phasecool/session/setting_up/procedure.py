"""`phasecool.setup`."""

import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from phasecool.config import VIRTUAL_DRIVERS
from phasecool.errors import InputError, PhasecoolError
from phasecool.rig import find_driver
from phasecool.session import OnProgress, progress_line
from phasecool.session.calibration import writable_path
from phasecool.session.setting_up.draft import Wiring
from phasecool.session.setting_up.finding import find_modes
from phasecool.session.setting_up.finishing import Finisher, how_to_resume, is_rate
from phasecool.session.setting_up.questions import ask_numbers, ask_text, say
from phasecool.session.setting_up.result import SetupResult

_USUAL_GENERATOR = "scpi"
_LONGEST_LISTENING_S = 3600.0


def setup(
    path: str | os.PathLike[str],
    *,
    driver: str | None = None,
    address: str | None = None,
    max_v: float | None = None,
    generator_address: str | None = None,
    frequency_hz: float | Sequence[float] = (),
    strongest: int | None = None,
    listen_s: float = 5.0,
    overrides: Mapping[str, Any] | None = None,
    yes: bool = False,
    resume: bool = False,
    on_progress: OnProgress | None = None,
) -> SetupResult:
    """Find a rig's modes, time and calibrate it, and write a new config that cools them.

    The keywords are the flags of `phasecool setup`, and `overrides` is its `--set`: see docs/setup.md. It asks for
    what is left out, and before it drives. Raises InputError and InstrumentError; a calibration that fails or is
    declined is the result's `status`.
    """
    path, settings = Path(path), dict(overrides or {})
    rough_hz = [float(each) for each in np.atleast_1d(frequency_hz)]
    _check_numbers(max_v, rough_hz, strongest, listen_s)
    _check_rates(settings)
    if resume and (driver or address or generator_address or max_v or rough_hz or strongest):
        raise InputError("--resume takes the instruments and the modes from the file. Leave their flags out.")
    if resume and (removed := [key for key, value in settings.items() if value is None]):
        raise InputError(f"--resume cannot remove {removed[0]}. Delete its line from {path}.")
    if resume:
        path = writable_path(path)
    else:
        _check_is_free(path)
    with progress_line(on_progress) as show:
        is_unfinished = False
        try:
            if not resume:
                wiring = _ask_wiring(driver, address, generator_address, max_v, settings)
                try:
                    find_modes(path, wiring, rough_hz, strongest, listen_s, show)
                finally:
                    is_unfinished = path.is_file()
            finisher, is_unfinished = Finisher(path, settings, show), True
            return finisher.finish(yes)
        except KeyboardInterrupt:
            if is_unfinished:
                say(how_to_resume(path))
            raise
        except PhasecoolError as error:
            if is_unfinished:
                raise type(error)(f"{error}\n{how_to_resume(path)}") from None
            raise


def _check_numbers(max_v: float | None, rough_hz: list[float], strongest: int | None, listen_s: float) -> None:
    named = [("--max-v", max_v), ("--strongest", strongest), *(("--frequency-hz", each) for each in rough_hz)]
    for flag, value in named:
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} is {value:g}. Give a number above 0.")
    if not 0 < listen_s <= _LONGEST_LISTENING_S:
        raise InputError(f"--listen-s is {listen_s:g}. Give a time above 0, and up to {_LONGEST_LISTENING_S:g}.")
    if rough_hz and strongest:
        raise InputError("--frequency-hz and --strongest both choose the modes. Give one of them.")


def _check_rates(settings: Mapping[str, Any]) -> None:
    """No config has them until the last step, so nothing else would look at them before it."""
    for key, value in settings.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_rate(key) and not (is_number and 0 < value < math.inf):
            raise InputError(f"{key} is {value!r:.40}. Give a number above 0, or leave it out.")


def _check_is_free(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists, and is left as it is. Choose another name, or go on with an unfinished one by --resume."
        )
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):  # noqa: PTH112 - Path's may raise
        raise InputError(f"Cannot write {path}: {path.parent} is not a folder that you may write in. Choose another.")


def _ask_wiring(
    driver: str | None,
    address: str | None,
    generator_address: str | None,
    max_v: float | None,
    settings: Mapping[str, Any],
) -> Wiring:
    driver = (driver or ask_text("Which driver reads the detector: redpitaya, zurich or srs?", "--driver")).lower()
    kind = find_driver(driver)
    if driver in VIRTUAL_DRIVERS or not kind.demodulator_config:
        raise InputError(f"The driver {driver!r} reads no instrument. Give redpitaya, zurich, srs or one of your own.")
    address = address or ask_text("What is its address?", "--address")
    if not kind.generator_config and not generator_address:
        generator_address = ask_text("What is the generator's address?", "--generator-address")
    max_v = max_v or ask_numbers("What peak voltage can the actuator take?", "--max-v")[0]
    generator = driver if kind.generator_config else _USUAL_GENERATOR
    return Wiring(driver, address, generator, generator_address or address, max_v, settings)
