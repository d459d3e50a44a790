"""Serves the page, its JSON and /metrics."""

import json
import re
import socket
import threading
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from prometheus_client import CollectorRegistry, generate_latest

from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.web import views
from gridsniff.daemon.monitor.web.exporter import Exporter
from gridsniff.daemon.monitor.web.history import History, Source
from gridsniff.dsp.errors import InputError

_FILES = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}
_MOST_CLIENTS = 64


def parse_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[?(.+?)\]?:)?(\d{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise InputError(f"--http takes PORT or HOST:PORT, like 8080; not {text!r}")
    return match[1] or "127.0.0.1", int(match[2])


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: tuple[str, int], names: Collection[str], fleet: Fleet, history: History) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.names = {name.lower() for name in (*_LOOPBACK, address[0], *names)}
        self.fleet, self.history, self.registry = fleet, history, CollectorRegistry(auto_describe=False)
        self.registry.register(Exporter(fleet, history))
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

    def _data(self, path: str, asked: dict[str, str]) -> bytes | None:
        history, key = self.server.history, (asked.get("node", ""), asked.get("source", ""))
        with history.lock:
            source = history.sources.get(key) or Source()
            if path == "/metrics":
                return generate_latest(self.server.registry)
            if path == "/meter":
                return history.meter(*key, asked.get("subnet", ""), asked.get("address", ""))
            if path in ("/fleet", "/source"):
                view = views.fleet_rows(self.server.fleet, history) if path == "/fleet" else views.source_view(source)
                return json.dumps(view).encode()
        return (zlib.decompress(source.topology) if source.topology else b"null") if path == "/topology" else None

    def _answer(self) -> tuple[int, str, bytes]:
        path, _, query = self.path.partition("?")
        if not self._is_for_us():
            return 403, "text/plain", b"This host name is not known here; add it with --http-name.\n"
        if path in _FILES:
            return 200, _FILES[path][1], (files(__package__) / _FILES[path][0]).read_bytes()
        if (data := self._data(path, dict(parse_qsl(query)))) is None:
            return 404, "text/plain", b"The page is at /, and Prometheus metrics at /metrics.\n"
        return 200, "text/plain; version=0.0.4" if path == "/metrics" else "application/json", data

    def do_GET(self) -> None:
        status, kind, body = self._answer()
        self.send_response(status)
        for name, value in (
            _HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        ).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def do_HEAD(self) -> None:
        self.do_GET()


@contextmanager
def serving(address: str, names: Collection[str], fleet: Fleet, history: History) -> Iterator[str]:
    """Yields the page's URL."""
    host, port = parse_address(address)
    try:
        server = _Server((host, port), [*names, *[socket.gethostname()] * (host not in _LOOPBACK)], fleet, history)
    except (OSError, UnicodeError) as fault:
        raise InputError(
            f"--http {address}: {getattr(fault, 'strerror', fault)}; choose another port or address"
        ) from fault
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}/"
        finally:
            server.shutdown()
