"""The config that held at each time of a recorded run, with the filters that its instruments really had."""

import copy
from typing import Any

from phasecool.config import Config, DemodulatorConfig, GeneratorConfig, apply_override, with_low_passes
from phasecool.errors import InputError
from phasecool.records import Record, low_passes
from phasecool.rig import load_config
from phasecool.runner import Event


class ConfigHistory:
    """Follows a record's "setting" events."""

    def __init__(self, record: Record, changes: list[Event]) -> None:
        self._record, self._changes = record, changes
        self.times_s = [change.time_s for change in changes]
        self.initial = self._validated(record.config)

    def concern(self, index: int) -> list[bool]:
        """For each change, whether it is the loop's or this mode's."""
        return [change.mode in ("", self._record.modes[index]) for change in self._changes]

    def at(self, time_s: float) -> Config | None:
        """The config in force at a time, or None if a change before it cannot be followed."""
        changes = [change for change in self._changes if change.time_s <= time_s]
        if not changes:
            return self.initial
        if not all(change.key for change in changes):
            return None
        tables = copy.deepcopy(self._record.config)
        try:
            for change in changes:
                table = tables["mode"][self._record.modes.index(change.mode)] if change.mode else tables
                apply_override(table, change.key, change.value)
            return self._validated(tables)
        except (InputError, ValueError):
            return None

    def _validated(self, tables: dict[str, Any]) -> Config:
        config = self._loaded(tables)
        if tuple(mode.name for mode in config.modes) != self._record.modes:
            raise InputError(f"{self._record.path} is damaged: its config names other modes than its rows.")
        return with_low_passes(config, low_passes(self._record))

    def _loaded(self, tables: dict[str, Any]) -> Config:
        try:
            return load_config(tables)
        except InputError:  # this PC may lack a driver, or the trace that was replayed
            pass
        try:
            plain = copy.deepcopy(tables)
            for mode in plain["mode"]:
                mode.pop("monitor", None)  # its columns need none of its keys
                for name, model in (("demodulator", DemodulatorConfig), ("generator", GeneratorConfig)):
                    common = {key: value for key, value in mode[name].items() if key in model.model_fields}
                    if name == "generator":  # which output it was is among the driver's own keys
                        common["actuator"] = mode["name"]
                    mode[name] = model.model_validate(common)
            return load_config({key: value for key, value in plain.items() if key != "mqtt"})
        except (InputError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"Cannot use the config in {self._record.path}, which phasecool {self._record.software_version} "
                f"wrote. If that is newer, upgrade. {error}"
            ) from None
