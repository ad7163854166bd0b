"""Output to a pipe or a console that has no Greek."""

import io
import os
import subprocess
import sys

import pytest
from rich.cells import cell_len

from phasecool.printing import SpellingStream, spell
from phasecool.showing import Sheet
from phasecool_console.output import console, table

ROWS = [["mode", "Γ, 1/s", "|"], ["鏡", "± 2 µV²", "|"], ["Größe", "40", "|"]]


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("b = Γ/Ω at 2Ω, δτ, λ", "b = Gamma/Omega at 2Omega, deltatau, lambda"),
        ("50 Ω or 1 MΩ", "50 ohm or 1 Mohm"),
        ("17 µs ± 2, 90°, –, −3…", "17 us +/- 2, 90 deg, -, -3..."),
        ("V²/Hz, 10⁻⁶ V/√Hz, ½", "V^2/Hz, 10^-6 V/sqrt Hz, 1/2"),
        ("███·· ████· ····· K·s", "###.. ####. ..... K*s"),
        ("Größe.h5 Ōsaka 鏡", "Größe.h5 Osaka 鏡"),
    ],
)
def test_symbols_are_spelled_and_letters_are_kept(text, spelled):
    assert spell(text, "cp1252") == spelled


def show_sheet(stream):
    print(Sheet("At 2Ω:", ROWS, ["Γ is assumed."]), file=stream)


def show_table(stream):
    console(stderr=stream is sys.stderr).print(table(ROWS[0], ROWS[1:]))


@pytest.mark.parametrize("name", ["stdout", "stderr"])
@pytest.mark.parametrize(
    ("show", "kind", "encoding", "heading"),
    [
        *((show, SpellingStream, "cp1252", "Gamma, 1/s") for show in (show_sheet, show_table)),
        *((show, SpellingStream, "utf-8", "Gamma, 1/s") for show in (show_sheet, show_table)),  # a legacy console
        *((show, io.TextIOWrapper, "utf-8", "Γ, 1/s") for show in (show_sheet, show_table)),
        (show_sheet, io.TextIOWrapper, "cp1252", "Gamma, 1/s"),  # a script whose output goes to a file on Windows
    ],
)
def test_columns_stay_under_their_headings(monkeypatch, name, show, kind, encoding, heading):
    stream = kind(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, name, stream)
        show(stream)
    lines = [line for line in stream.buffer.getvalue().decode(encoding).splitlines() if "|" in line]
    assert len(lines) == 3 and heading in lines[0]
    assert len({cell_len(line.partition("|")[0]) for line in lines}) == 1


@pytest.mark.parametrize("encoding", ["cp1252", pytest.param("cp437", marks=pytest.mark.slow)])
def test_a_command_writes_only_ascii_to_a_pipe_that_is_not_unicode(encoding):
    command = [sys.executable, "-m", "phasecool_console", "check", "membrane", "--set", "mode.name=Γ-µm"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": encoding}).decode("ascii")
    assert "Gamma-um" in output and "?" not in output and "\\" not in output
