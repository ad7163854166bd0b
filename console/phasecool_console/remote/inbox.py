"""The one way in for a message, whether it came by MQTT or from the dashboard."""

import codecs
import json
import math
import time
from collections import deque
from typing import NamedTuple

from phasecool.errors import InputError, suggest
from phasecool.session import Steering
from phasecool_console.remote.paths import places_of

MOST_BYTES = 256
MOST_PER_SECOND = 20
MOST_VALUES_PER_SECOND = 100
_LONGEST_PATH = 1024


class Answer(NamedTuple):
    """`is_flood` marks one of too many, which need not all be passed on."""

    accepted: bool
    message: str
    is_flood: bool = False


class Inbox:
    """One source's messages. Each source has its own, so that a flood from one leaves the others working."""

    def __init__(self, steering: Steering, source: str) -> None:
        self._steering, self._source = steering, source
        self._arrivals_s: deque[float] = deque(maxlen=MOST_PER_SECOND + 1)
        self._logged_s: deque[float] = deque(maxlen=MOST_VALUES_PER_SECOND + 1)

    def take(self, topic: str, payload: bytes, refusal: str = "") -> Answer:
        """`topic` is `command` or `set/<path>`. A `refusal` is the source's own reason not to obey."""
        # Refused messages count too, so a flood of `start` cannot undo a stop for as long as it lasts.
        is_flood = _is_one_too_many(self._arrivals_s)
        if len(payload) > MOST_BYTES or len(topic) > _LONGEST_PATH:
            return Answer(False, refusal or f"Too long. Send at most {MOST_BYTES} bytes.", is_flood)
        if refusal or (is_flood and not (topic == "command" and is_stop(payload))):
            return Answer(False, refusal or f"Over {MOST_PER_SECOND} messages a second: only stop is obeyed.", is_flood)
        was_stopped = self._steering.is_stopped
        try:
            if self._steering.supervisor.wait(0):
                raise InputError("The run has ended.")
            if topic == "command":
                message = self._command(_command_text(payload))
            else:
                message = self._change(topic.removeprefix("set/"), _text(payload))
        except InputError as error:
            return Answer(False, str(error), is_flood)
        return Answer(True, message, is_flood and was_stopped)

    def log(self, name: str, payload: bytes) -> Answer:
        """One of the lab's own values. They have their own limit, so that a talkative gauge locks no command out."""
        if _is_one_too_many(self._logged_s):
            return Answer(False, f"Over {MOST_VALUES_PER_SECOND} values a second: none is kept until that ends.")
        try:
            value = float(_text(payload).strip('"')) if len(payload) <= MOST_BYTES else math.nan
        except ValueError:
            value = math.nan
        try:
            self._steering.log(name, value)
        except InputError as error:
            return Answer(False, str(error))
        return Answer(True, "")

    def _command(self, text: str) -> str:
        steering, source = self._steering, self._source
        match text.lower().split():
            case ["stop"]:
                return "Stopping the drive. Measuring goes on." if steering.stop(source) else "Already stopped."
            case ["start"]:
                return "Starting the drive." if steering.start(source) else "Already started."
            case ["reset"]:
                steering.reset(source)
                return "The trip is cleared. The drive stays off until a start."
            case ["reheat", *words]:
                try:
                    length_s = float(" ".join(words))
                except ValueError:
                    length_s = math.nan
                steering.reheat(length_s, source)
                return f"Stopping the drive for {length_s:g} s."
            case ["stop" | "start" | "reset" as word, *_]:
                raise InputError(f"{word} stands alone. For a timed stop, send reheat and the seconds.")
        first = "".join(text.lower().split()[:1])
        raise InputError(f"{first[:40]!r} is no command. {suggest(first, ['start', 'stop', 'reset', 'reheat'])}")

    def _change(self, path: str, text: str) -> str:
        try:
            value = json.loads(text)
        except ValueError:
            raise InputError(
                "Send one JSON value: a number such as 12.5, or text in double quotes. In a shell, write '\"kalman\"'."
            ) from None
        changes, _ = self._steering.change(dict.fromkeys(places_of(path, self._steering.settings), value), self._source)
        return "; ".join(f"{each.mode}: {each}" if each.mode else str(each) for each in changes) or "Already so."


def _is_one_too_many(arrivals_s: deque[float]) -> bool:
    """Note an arrival, and say whether the last second's now fill the queue."""
    arrivals_s.append(time.monotonic())
    return len(arrivals_s) == arrivals_s.maxlen and arrivals_s[-1] - arrivals_s[0] < 1


def is_stop(payload: bytes) -> bool:
    return _command_text(payload).lower() == "stop"


def _command_text(payload: bytes) -> str:
    return _text(payload).strip('"')  # a stop is not refused for having been sent as JSON


def _text(payload: bytes) -> str:
    return payload.removeprefix(codecs.BOM_UTF8).decode(errors="replace").strip()
