"""Talking to the user, who may not be there."""

import math
import sys

from phasecool.errors import InputError
from phasecool.printing import is_notebook
from phasecool.session.progress import erase_progress_line


def say(text: str) -> None:
    erase_progress_line()
    print(text, file=sys.stdout if is_notebook() else sys.stderr, flush=True)  # a notebook shows stderr in red


def ask(question: str, flag: str) -> str:
    """Raises InputError, which names the flag, if nobody can answer."""
    erase_progress_line()
    if is_notebook() or (sys.stdin and sys.stdin.isatty()):
        try:
            if not is_notebook():
                print(f"{question} ", end="", file=sys.stderr, flush=True)  # stdout may be JSON
            return input(f"{question} " if is_notebook() else "").strip()
        except (EOFError, NotImplementedError):  # the second is a notebook that runs unattended
            pass
    raise InputError(f"There is no terminal to ask on: {question} Answer with {flag}.")


def ask_text(question: str, flag: str) -> str:
    while not (answer := ask(question, flag)):
        pass
    return answer


def ask_numbers(question: str, flag: str, *, most: float = math.inf, default: str = "") -> list[float]:
    """Ask until the answer is one or more positive numbers."""
    while True:
        try:
            numbers = [float(word) for word in (ask(question, flag) or default).replace(", ", " ").split()]
        except ValueError:
            numbers = []
        if numbers and all(0 < number <= most and math.isfinite(number) for number in numbers):
            return numbers
        say(f"Write numbers from 1 to {most:g}, such as 1 2." if most < math.inf else "Write a number, such as 1.5e3.")
