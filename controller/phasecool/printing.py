"""Text made fit to show: safe if it came from a file, and in ASCII for a pipe or a console that has no symbols."""

import io
import re
import sys
import unicodedata

_SPELLINGS = {
    **dict(zip("µμ−–—·×█░━─’‘“”′⁄", "uu---**#.--''\"\"'/", strict=True)),
    **{"√": "sqrt ", "°": " deg", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "≫": ">>", "→": "->", "←": "<-"},
    **{"⟨": "<", "⟩": ">", "∞": "inf", "ħ": "hbar"},
}
# A number of ohms is set off by a space. The drive's 2Ω is not.
_PARTS = re.compile(r"(?P<ohm>(?<=\d )[kM]?Ω)|(?P<power>[⁻⁰¹²³⁴-⁹]+)|(?P<bar>(?<=█)·+|··+)|[^\x00-\x7f]")


class SpellingStream(io.TextIOWrapper):
    """Spells all that is written to it."""

    def write(self, text: str) -> int:
        super().write(spell(text, self.encoding))
        return len(text)


def is_notebook() -> bool:
    """Whether this process is a kernel. One that merely starts kernels has imported the same modules."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def printable(text: str) -> str:
    """With a question mark for each control character or line end."""
    return "".join(character if character.isprintable() else "?" for character in text)


def as_shown(text: str) -> str:
    """In a form that stdout and stderr both show unchanged, for whatever has to know its width."""
    for stream in (sys.stdout, sys.stderr):
        encoding = getattr(stream, "encoding", None) or "utf-8"
        if isinstance(stream, SpellingStream) or not encoding.lower().startswith("utf"):
            text = spell(text, encoding).encode(encoding, "backslashreplace").decode(encoding)
    return text


def spell(text: str, encoding: str) -> str:
    """Symbols become ASCII. A letter, as in a user's file name, stays if the encoding has it."""

    def replace(found: re.Match[str]) -> str:
        part = found[0]
        if found["ohm"]:
            return f"{part[:-1]}ohm"
        if found["power"]:
            return "^" + unicodedata.normalize("NFKC", part).replace("−", "-")
        if found["bar"]:
            return "." * len(part)
        if part in _SPELLINGS:
            return _SPELLINGS[part]
        if greek := re.fullmatch(r"GREEK (CAPITAL|SMALL) LETTER (\w+)", unicodedata.name(part, "")):
            name = greek[2].lower().replace("lamda", "lambda")
            return name.capitalize() if greek[1] == "CAPITAL" else name
        if part.isalpha() and part.encode(encoding, "ignore"):
            return part
        plain = unicodedata.normalize("NFKD", part).translate(str.maketrans(_SPELLINGS))
        return plain.encode("ascii", "ignore").decode() or part

    return _PARTS.sub(replace, text)
