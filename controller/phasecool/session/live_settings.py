"""The settings that may change in a run, and the check that a change is safe."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from phasecool.config import LIVE, Config, Place, Table, find_places
from phasecool.errors import InputError
from phasecool.rig import Rig, WallClock, load_config


class Change(NamedTuple):
    """One setting before and after. `key` is dotted, and counts from the mode's table unless `mode` is empty."""

    mode: str
    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key} = {json.dumps(self.new)} (was {json.dumps(self.old)})"


class LiveSettings:
    """The keys that the schema marks as live, of the loop and of every driven mode. Nothing else can be reached."""

    def __init__(self, config: Config, *, dry_run: bool) -> None:
        self._dry_run = dry_run
        # Left to its default, the timeout would grow as Γ is lowered.
        self._first = self.config = load_config(config, {"safety.timeout_s": config.timeout_s})
        self._first_warnings = self._review(self._first)
        self.values = dict(_live_values(self.config))
        """The value of each live setting, by its place."""

    def places_of(self, key: str) -> list[Place]:
        """The live settings that a key of `--set` stands for, or InputError."""
        if places := [place for place in find_places(self.config.to_dict(), key) if place in self.values]:
            return places
        keys = {".".join(step for step in place if isinstance(step, str)) for place in self.values}
        raise InputError(
            f"{key} cannot change in a run. Of the loop and the driven modes, these can: {', '.join(sorted(keys))}."
        )

    def change(self, values: Mapping[Place, Any]) -> list[Change]:
        """Take values into `config` and return what differs, or raise InputError and leave all as it was."""
        config = self.with_values(values)
        before, self.config, self.values = self.values, config, dict(_live_values(config))
        return [self._describe(place, before[place]) for place in values if before[place] != self.values[place]]

    def with_values(self, values: Mapping[Place, Any]) -> Config:
        """What `config` would become, or InputError."""
        tables = self.config.to_dict()
        for place, value in values.items():
            if place not in self.values:
                raise InputError(
                    f"{place[-1]} cannot change in a run. Only the law, and a driven mode's Γ and phase offset, can."
                )
            is_text = isinstance(self.values[place], str)
            if isinstance(value, bool) or not isinstance(value, str if is_text else int | float):
                wanted = f"text in double quotes, such as {json.dumps(self.values[place])}" if is_text else "a number"
                raise InputError(f"{place[-1]} takes {wanted}.")
            functools.reduce(lambda table, step: table[step], place[:-1], tables)[place[-1]] = value  # type: ignore[index]
        try:
            config = load_config(tables)
        except InputError as error:
            raise InputError(re.sub("(?m)^config: ", "", str(error))) from None
        self._refuse_if_unwise(config)
        return config

    def _refuse_if_unwise(self, config: Config) -> None:
        """Nobody is at the terminal to read a warning, so a change may not bring one, or worsen one."""
        pairs = zip(config.modes, self._first.modes, strict=True)
        is_faster = any(mode.cooling_rate_per_s > first.cooling_rate_per_s for mode, first in pairs)
        known = {_without_numbers(warning) for warning in self._first_warnings}
        for warning in self._review(config):
            if warning not in self._first_warnings and (is_faster or _without_numbers(warning) not in known):
                raise InputError(f"With that, {warning} Only a new run can take such a setting.")

    def _review(self, config: Config) -> list[str]:
        return Rig(config, WallClock(), dry_run=self._dry_run).review()

    def _describe(self, place: Place, old: Any) -> Change:
        mode = self.config.modes[int(place[1])].name if place[0] == "mode" else ""
        return Change(mode, ".".join(map(str, place[2:] if mode else place)), old, self.values[place])


def _live_values(table: Table, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    for name, field in type(table).model_fields.items():
        if LIVE in field.metadata:
            yield (*place, name), getattr(table, name)
        elif isinstance(inner := getattr(table, name), Table):
            yield from _live_values(inner, (*place, name))
    for index, mode in enumerate(table.modes if isinstance(table, Config) else ()):
        if not mode.is_open_loop:
            yield from _live_values(mode, ("mode", index))


def _without_numbers(warning: str) -> str:
    return re.sub(r"\d[\d.e+-]*", "", warning)
