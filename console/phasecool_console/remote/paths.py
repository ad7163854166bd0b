"""A live setting's path, as MQTT and the dashboard name it: its config key with slashes."""

from typing import Any
from urllib.parse import quote

from phasecool.config import Mode, Place
from phasecool.errors import InputError, suggest
from phasecool.session import LiveSettings

LAW = "loop/law"
MODE_KEYS = ("cooling_rate_per_s", "generator/phase_offset_deg")


def mode_path(mode: Mode, key: str) -> str:
    """A mode's name stays one level of a topic, and never becomes a wildcard."""
    name = "".join(c if c.isprintable() and c not in "%/+#" else quote(c, safe="") for c in mode.name)
    return f"mode/{name}/{key}"


def values_by_path(settings: LiveSettings) -> dict[str, Any]:
    return {_spellings(place, settings)[0]: value for place, value in settings.values.items()}


def places_of(path: str, settings: LiveSettings) -> list[Place]:
    """The settings that a path stands for, or InputError."""
    spellings = {place: _spellings(place, settings) for place in settings.values}
    named = [place for place, paths in spellings.items() if path == paths[0]]
    if places := named or [place for place, paths in spellings.items() if path in paths]:
        return places
    alike = [paths[0] for place, paths in spellings.items() if path.endswith(str(place[-1]))]
    forms = ", ".join([LAW, *(f"mode/<name>/{key}" for key in MODE_KEYS)])
    advice = suggest(path, alike) if alike else f"Their paths are {forms}."
    raise InputError(f"Only the law, and a driven mode's Γ and phase offset, can change in a run. {advice}")


def _spellings(place: Place, settings: LiveSettings) -> list[str]:
    """A setting's paths: by its mode's name, by its index, and with neither, which is every mode's, as in --set."""
    if place[0] != "mode":
        return ["/".join(map(str, place))]
    index, key = int(place[1]), "/".join(map(str, place[2:]))
    return [mode_path(settings.config.modes[index], key), f"mode/{index}/{key}", f"mode/{key}"]
