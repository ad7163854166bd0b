"""How a result shows itself: as a table in a terminal or a notebook, and to pandas and xarray."""

import html
import unicodedata
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from phasecool.errors import InputError
from phasecool.printing import as_shown

OnProgress = Callable[[str, float], None]
"""Hears what is being done, and the share of it that is finished."""


class Sheet(NamedTuple):
    """Plain text. The first row holds the table's headings."""

    heading: str
    rows: list[list[str]]
    remarks: list[str]

    def __str__(self) -> str:
        rows = [list(map(as_shown, row)) for row in self.rows]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(_padded, row, widths)).rstrip() for row in rows]
        return "\n".join([as_shown(self.heading), *table, *map(as_shown, self.remarks)])

    def html(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = "".join(f"<tr>{tagged('td' if index else 'th', row)}</tr>" for index, row in enumerate(self.rows))
        # The classes keep a notebook from reading a name between dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", [self.heading])}'
            f"<table>{rows}</table>{tagged('p', self.remarks)}</div>"
        )


class Shown:
    """A result that IPython and Jupyter show as its sheet."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self._sheet().html()

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self._sheet()))


class Printed(Shown):
    """A result whose sheet is also its `repr`."""

    def __repr__(self) -> str:
        return str(self._sheet())


def remarks(message: str, warnings: list[str] | tuple[str, ...]) -> list[str]:
    """What stands below a result's table."""
    return [*message.splitlines(), *(f"warning: {warning}" for warning in warnings)]


def optional(name: str) -> Any:
    """pandas or xarray, for the method that converts to it. Raises InputError."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"to_{name}() needs {name}. Install it with `pip install {name}`.") from None


def modes_frame(modes: list[dict[str, Any]]) -> Any:
    """A DataFrame with a row for each mode, indexed by its name. None becomes NaN."""
    rows = [{key: float("nan") if value is None else value for key, value in mode.items()} for mode in modes]
    return optional("pandas").json_normalize(rows).set_index("name") if rows else optional("pandas").DataFrame()


def _width(text: str) -> int:
    """In a terminal's cells. A Chinese character takes two, and an accent that follows its letter takes none."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text if not unicodedata.combining(each))


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))
