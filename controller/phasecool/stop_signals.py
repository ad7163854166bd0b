"""The signals that ask a process to end, and whether a shutdown sent one."""

import signal
import subprocess

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
STOP_SIGNALS = tuple(signal.Signals[name] for name in _NAMES if hasattr(signal, name))


def is_shutting_down() -> bool:
    """Whether systemd says so. Its signal to a program is the same as a user's."""
    try:
        state = subprocess.run(["systemctl", "is-system-running"], capture_output=True, timeout=1, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return state.stdout.strip() == b"stopping"
