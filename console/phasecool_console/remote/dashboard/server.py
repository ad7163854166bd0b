"""The dashboard's web server. Pages ask for each frame, so a slow or hidden one costs nothing."""

import asyncio
import json
import logging
import math
import secrets
import time
from importlib.resources import files
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler

from phasecool.session import Steering
from phasecool_console.remote.dashboard import plots
from phasecool_console.remote.dashboard.address import Address
from phasecool_console.remote.dashboard.frames import WHOLE_RUN, Frames
from phasecool_console.remote.inbox import Inbox
from phasecool_console.remote.telemetry import Telemetry

_MOST_REQUEST_BYTES = 64 << 10
_REQUEST_TIMEOUT_S = 30.0
# Long enough for an open page to fetch the frame that says how the run ended.
_LINGER_S = 0.7
_DEMO_HOT_FOR_S = 3.0
_HEADERS = {
    # Bokeh styles its plots inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Dashboard:
    """Everything is read and built on construction, before there is a drive whose watchdog it could hold up."""

    def __init__(self, listen: str, steering: Steering, telemetry: Telemetry, *, is_demo: bool) -> None:
        own = files(__package__)
        self.assets = {
            "": ("text/html", own.joinpath("page.html").read_bytes()),
            "page.css": ("text/css", own.joinpath("page.css").read_bytes()),
            "page.js": ("text/javascript", own.joinpath("page.js").read_bytes()),
            "plots.js": ("text/javascript", own.joinpath("plots.js").read_bytes()),
            "bokeh.js": ("text/javascript", plots.script()),
            "plots.json": ("application/json", plots.documents()),
        }
        self.inbox = Inbox(steering, "dashboard")
        self._frames = Frames(steering, telemetry)
        self._steering, self._telemetry = steering, telemetry
        self._token = secrets.token_hex(16)
        self._viewed_s = -math.inf
        self._demo_is_waiting = is_demo
        self.address = Address(listen)
        self.url = f"{self.address.url}?token={self._token}"

    def close(self) -> None:
        self.address.socket.close()

    def is_token(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(errors="replace"), self._token.encode())

    def frame(self, mode_index: int, span_s: int, value_index: int) -> dict[str, Any]:
        """What a page shows now. The first one starts the demo."""
        self._viewed_s = time.monotonic()
        if self._demo_is_waiting and self._telemetry.last_tick is not None:
            self._demo_is_waiting = False
            self._steering.start("demo", _DEMO_HOT_FOR_S)
        return self._frames.frame(mode_index, span_s, value_index)

    def note_steering(self) -> None:
        """After a user's command, the demo no longer starts by itself."""
        self._demo_is_waiting = False

    async def serve(self, ended: asyncio.Event) -> None:
        if not self.address.is_loopback:
            self._telemetry.supervisor.log(
                "warning", "The dashboard is open to the network, unencrypted: anyone there can watch it."
            )
        # A malformed request is answered, and is no news for the terminal.
        logging.getLogger("tornado.general").setLevel(logging.ERROR)
        routes = [("/frame", _Frame), ("/(command|set/.*)", _Control), ("/(.*)", _Asset)]
        application = Application(
            [(path, handler, {"dashboard": self}) for path, handler in routes], log_function=lambda _: None
        )
        server = HTTPServer(
            application,
            max_body_size=_MOST_REQUEST_BYTES,
            max_header_size=_MOST_REQUEST_BYTES,
            body_timeout=_REQUEST_TIMEOUT_S,
            idle_connection_timeout=_REQUEST_TIMEOUT_S,
        )
        server.add_socket(self.address.socket)
        await ended.wait()
        if time.monotonic() - self._viewed_s < 2 * _LINGER_S:
            await asyncio.sleep(_LINGER_S)
        server.stop()
        await server.close_all_connections()


class _Handler(RequestHandler):
    def initialize(self, dashboard: Dashboard) -> None:
        self.dashboard = dashboard

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        request = self.request
        if not self.dashboard.address.is_own_name(request.host_name):
            raise HTTPError(403, reason="Use the address that phasecool printed")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise HTTPError(403, reason="Requests from other pages are refused")

    def compute_etag(self) -> None:
        return None

    @property
    def has_token(self) -> bool:
        return self.dashboard.is_token(self.request.headers.get("Authorization", "").removeprefix("Bearer "))


class _Asset(_Handler):
    def get(self, name: str) -> None:
        if name not in self.dashboard.assets:
            raise HTTPError(404)
        content_type, content = self.dashboard.assets[name]
        self.set_header("Content-Type", f"{content_type}; charset=utf-8")
        self.write(content)


class _Frame(_Handler):
    def get(self) -> None:
        try:
            wanted = [
                int(self.get_argument(*each)) for each in (("mode", "0"), ("span_s", f"{WHOLE_RUN}"), ("value", "0"))
            ]
        except ValueError:
            raise HTTPError(400) from None
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps({**self.dashboard.frame(*wanted), "has_token": self.has_token}))


class _Control(_Handler):
    def post(self, topic: str) -> None:
        # Before the inbox, so that a stranger's requests do not count towards a flood.
        if not self.has_token:
            raise HTTPError(403, reason="Controls need the token in the address that phasecool printed")
        answer = self.dashboard.inbox.take(topic, self.request.body)
        if answer.accepted and topic == "command":
            self.dashboard.note_steering()
        self.set_status(200 if answer.accepted else 429 if answer.is_flood else 400)
        self.write({"accepted": answer.accepted, "message": answer.message})
