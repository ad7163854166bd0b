"""Spelling symbols in ASCII, for a pipe or a console that cannot show them."""

import io
import sys
from typing import TextIO

from phasecool.printing import SpellingStream


def spell_where_needed() -> None:
    """Have stdout and stderr spell, unless they take Unicode.

    Even what a Windows pipe can encode, such as µ, is read by the shell in another code page.
    """
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper) and not _shows_unicode(stream):
            stream.flush()
            buffering = {"line_buffering": stream.line_buffering, "write_through": stream.write_through}
            setattr(sys, name, SpellingStream(stream.buffer, stream.encoding, "backslashreplace", None, **buffering))
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for a file's name that is not valid Unicode


def _shows_unicode(stream: TextIO) -> bool:
    if sys.platform == "win32" and stream.isatty():
        from rich.console import detect_legacy_windows

        if detect_legacy_windows():  # it takes Unicode, but its fonts lack much of it
            return False
    return stream.encoding.lower().startswith("utf")
