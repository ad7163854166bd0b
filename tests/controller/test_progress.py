"""The progress line of a terminal."""

import io
import sys

from phasecool.session import progress
from phasecool.session.setting_up.questions import ask, say


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """What is left to see, where a carriage return goes back to the start of the line."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


def test_the_line_makes_way_for_a_remark_and_a_question_and_leaves_nothing_behind(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(sys, "stdin", Terminal("y\n"))
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    monkeypatch.setattr(progress, "_REFRESH_S", 0)
    with progress.progress_line(None) as show:
        show("Listening to the mode", 0.96)
        say("Measured.")
        show("Listening to the mode", 0.96)
        assert terminal.screen() == ["Measured.", "Listening to the mode: 96%"]
        show("Timing it all", 0)
        assert terminal.screen()[-1] == "Timing it all"
        assert ask("Drive?", "--yes") == "y"
        terminal.write("y\n")
        show("Calibrating", 0.5)
    assert terminal.screen() == ["Measured.", "Drive? y", ""]
