"""Serves the page, its JSON and /metrics."""

import gc
import gzip
import json
import re
import socket
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.registry import Collector

from gridsniff.daemon.history.database import Unavailable
from gridsniff.daemon.monitor.web.exporter import VerdictExporter
from gridsniff.daemon.monitor.web.views import NotFound, Views
from gridsniff.dsp.errors import InputError

_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{
        f"/page.{part}js": (f"page.{part}js", "text/javascript") for part in ("", "dom.", "words.", "charts.", "views.")
    },
}
# Only styles may be inline, since plotly.js writes its own. They can load nothing.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_DOWNLOADS = {"/report.html": "text/html", "/report.csv": "text/csv"}
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}
_MOST_CLIENTS = 64


def parse_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[?(.+?)\]?:)?(\d{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise InputError(f"--http takes PORT or HOST:PORT, like 8080; not {text!r}")
    return match[1] or "127.0.0.1", int(match[2])


class _Answer(NamedTuple):
    status: int
    kind: str
    body: bytes
    headers: tuple[tuple[str, str], ...] = ()


@cache
def _chart_library(is_packed: bool) -> bytes:
    from plotly.offline import get_plotlyjs

    script: bytes = get_plotlyjs().encode()
    return gzip.compress(script, 1) if is_packed else script


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(
        self, address: tuple[str, int], names: Collection[str], views: Views, exporters: Sequence[Collector]
    ) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.names = {name.lower() for name in (*_LOOPBACK, address[0], *names)}
        self.views, self.registry = views, CollectorRegistry(auto_describe=False)
        for exporter in (*exporters, VerdictExporter(views.database)):
            self.registry.register(exporter)
        self._room = threading.BoundedSemaphore(_MOST_CLIENTS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:  # a browser that went away
            pass
        finally:
            self._room.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def log_message(self, format: str, *arguments: Any) -> None:
        pass

    def _is_for_us(self) -> bool:
        """A foreign name means that another site's page is asking, through its own DNS."""
        host = re.sub(r":\d+$", "", self.headers.get("Host", "")).strip("[]").lower()
        return host in self.server.names or host == self.connection.getsockname()[0].removeprefix("::ffff:")

    def _content(self, path: str, asked: dict[str, str]) -> _Answer:
        views = self.server.views
        if path in _FILES:
            return _Answer(200, _FILES[path][1], (files(__package__) / _FILES[path][0]).read_bytes())
        if path == "/plotly.js":
            is_packed = "gzip" in self.headers.get("Accept-Encoding", "")
            headers = (("Cache-Control", "max-age=86400"), *[("Content-Encoding", "gzip")] * is_packed)
            return _Answer(200, "text/javascript", _chart_library(is_packed), headers)
        if path == "/metrics":
            return _Answer(200, "text/plain; version=0.0.4", generate_latest(self.server.registry))
        if path in _DOWNLOADS:
            name, content = views.report(asked, path.removeprefix("/report"))
            return _Answer(200, _DOWNLOADS[path], content, (("Content-Disposition", f'attachment; filename="{name}"'),))
        if view := views.by_name.get(path.removeprefix("/api/")):
            return _Answer(200, "application/json", json.dumps(views.answer(view, asked), allow_nan=False).encode())
        return _Answer(404, "text/plain", b"The page is at /, and Prometheus metrics at /metrics.\n")

    def _answer(self) -> _Answer:
        path, _, query = self.path.partition("?")
        if not self._is_for_us():
            return _Answer(403, "text/plain", b"This host name is not known here; add it with --http-name.\n")
        try:
            return self._content(path, dict(parse_qsl(query)))
        except InputError as fault:
            status = 503 if isinstance(fault, Unavailable) else 404 if isinstance(fault, NotFound) else 400
            return _Answer(status, "text/plain", f"{fault}\n".encode(errors="replace"))

    def do_GET(self) -> None:
        status, kind, body, headers = self._answer()
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body)), **dict(headers)}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def do_HEAD(self) -> None:
        self.do_GET()


@contextmanager
def serving(address: str, names: Collection[str], views: Views, exporters: Sequence[Collector] = ()) -> Iterator[str]:
    """Yields the page's URL."""
    host, port = parse_address(address)
    try:
        server = _Server((host, port), [*names, *[socket.gethostname()] * (host not in _LOOPBACK)], views, exporters)
    except (OSError, UnicodeError) as fault:
        raise InputError(
            f"--http {address}: {getattr(fault, 'strerror', fault)}; choose another port or address"
        ) from fault
    gc.freeze()  # the libraries' objects, which each collection during an answer would visit again
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}/"
        finally:
            server.shutdown()
