"""Events as lines of JSON, which a compact record has in place of columns of fixed width."""

import json
from dataclasses import asdict

from phasecool.runner import Event

_LONGEST_MESSAGE = 1000


def line_of(event: Event) -> bytes:
    """An event as one line, with its line end. Empty fields are left out."""
    keys = {name: value for name, value in vars(event).items() if value is not None and value != ""}
    if len(event.message) > _LONGEST_MESSAGE:
        keys["message"] = f"{event.message[: _LONGEST_MESSAGE - 3]}..."
    return json.dumps(keys, separators=(",", ":"), ensure_ascii=False).encode(errors="replace") + b"\n"


def events_in(lines: bytes) -> list[Event]:
    """The events of whole lines. A damaged line raises ValueError, TypeError or AttributeError."""
    blank = asdict(Event(0.0, "warning", "", ""))
    found = json.loads(b"[" + lines.rstrip(b"\n").replace(b"\n", b",") + b"]")
    return [Event(**{name: keys.get(name, usual) for name, usual in blank.items()}) for keys in found]
