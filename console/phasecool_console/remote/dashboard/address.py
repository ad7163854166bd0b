"""Where the dashboard listens, and the names under which it answers."""

import ipaddress
import re
import socket

from phasecool.errors import InputError

_LOOPBACK = "127.0.0.1"


class Address:
    """Listening from construction, so that a busy port is found before the run starts."""

    def __init__(self, listen: str) -> None:
        """`listen` is PORT or HOST:PORT. Port 0 is any free one."""
        found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([\w.-]+):|:)?([0-9]{1,5})", listen.strip())
        if not found or int(found[3]) > 65535:
            raise InputError(f"--listen {listen!r} is not PORT or HOST:PORT. Write, for example, 8050.")
        host = (found[1] or found[2] or _LOOPBACK).lower()
        try:
            family = socket.AF_INET6 if found[1] else socket.AF_INET
            self.socket = socket.create_server((host, int(found[3])), family=family)
        except (OSError, TypeError) as error:  # the second is for a name that cannot be encoded
            reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
            raise InputError(f"The dashboard cannot listen on {listen}: {reason}. Choose another --listen.") from None
        self.socket.setblocking(False)
        bound = ipaddress.ip_address(self.socket.getsockname()[0])
        self.is_loopback = bound.is_loopback
        self._names = {"localhost", host} | (set() if self.is_loopback else {socket.gethostname().lower()})
        shown = socket.gethostname() if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{self.socket.getsockname()[1]}/"

    def is_own_name(self, host_name: str) -> bool:
        """Whether to answer under this name. Another may be a stranger's, pointed here to pass for our page."""
        try:
            return ipaddress.ip_address(host_name.strip("[]")).is_loopback or not self.is_loopback
        except ValueError:
            return host_name.lower() in self._names
