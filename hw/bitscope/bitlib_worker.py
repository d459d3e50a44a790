"""Runs the vendor's BitLib for one scope. Its selection is global and it may crash, so it gets a process of its own.

Requests are lines of JSON. A reply is a 4-byte length and JSON, and after a dump the samples as doubles.
"""

import ctypes
import json
import select
import socket
import sys
import time
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int
from typing import Any

_CALLS: dict[str, tuple[Any, ...]] = {
    "Initialize": (None,),
    "Open": (c_int, c_char_p, c_int),
    "Select": (c_int, c_int, c_int),
    "ID": (c_char_p,),
    "Version": (c_char_p, c_int),
    "Count": (c_int, c_int),
    "Mode": (c_int, c_int),
    "Range": (c_double, c_int),
    "Offset": (c_double, c_double),
    "Enable": (c_bool, c_bool),
    "Rate": (c_double, c_double),
    "Size": (c_int, c_int),
    "Trigger": (c_bool, c_double, c_int),
    "Intro": (c_double, c_double),
    "Trace": (c_bool, c_double, c_bool),
    "State": (c_int,),
    "Halt": (c_bool,),
    "Acquire": (c_int, c_int, POINTER(c_double)),
    "Close": (None,),
}
_DEVICE, _CHANNEL, _RANGES = 0, 1, 3
_RISE, _NO_TRIGGER = 0, 4
_ACTIVE, _DONE = 1, 2


class _Refused(Exception):
    pass


class _Scope:
    def __init__(self, channel: socket.socket, library: str, port: str, rate_hz: float, size: int) -> None:
        try:
            loaded = ctypes.CDLL(library)
            self._calls = {name: getattr(loaded, f"BL_{name}") for name in _CALLS}
        except (OSError, AttributeError) as fault:
            raise _Refused(
                f'BitLib cannot be loaded ({fault}); install it from the vendor, or use backend = "serial"'
            ) from fault
        for name, (result, *arguments) in _CALLS.items():
            self._calls[name].restype, self._calls[name].argtypes = result, arguments
        self._channel, self._samples, self._span_v = channel, (c_double * size)(), 0.0
        call = self._calls
        call["Initialize"]()
        if call["Open"](f"USB:{port}".encode(), 1) < 1:
            raise _Refused("BitLib cannot open it; check the cable")
        call["Select"](_DEVICE, 0)
        if (call["ID"]() or b"SIMULATE").startswith(b"SIMULATE"):
            raise _Refused(
                "BitLib could not open it and offered its simulated scope instead; check the cable and the path"
            )
        self.revision = (call["Version"](_DEVICE) or b"").decode("latin-1")
        call["Select"](_CHANNEL, 0), call["Mode"](0), call["Offset"](0.0), call["Enable"](True)
        self._spans_v = [call["Range"](index) for index in range(call["Count"](_RANGES))]
        granted = call["Rate"](rate_hz), call["Size"](size)
        if abs(granted[0] / rate_hz - 1) > 1e-4 or granted[1] != size or not self._spans_v:
            raise _Refused(
                f"BitLib gives {granted[1]} samples at {granted[0]:g} S/s, not {size} at {rate_hz:g}; change rate"
            )

    def trace(self, span_v: float, trigger_v: float | None, pretrigger_s: float) -> dict[str, Any]:
        call = self._calls
        nearest_v = min(self._spans_v, key=lambda offered_v: abs(offered_v - span_v))
        if nearest_v != self._span_v:
            self._span_v = call["Range"](self._spans_v.index(nearest_v))
        call["Trigger"](trigger_v or 0.0, _NO_TRIGGER if trigger_v is None else _RISE), call["Intro"](pretrigger_s)
        call["Trace"](0.0 if trigger_v is None else -1.0, trigger_v is not None)
        while (state := call["State"]()) == _ACTIVE:
            if select.select([self._channel], [], [], 0.001)[0]:  # cancelled: fetch the quiet line instead
                call["Halt"]()
                return self.trace(span_v, None, 0.0)
        if state != _DONE:
            raise _Refused("BitLib reports that the trace failed; check the cable")
        return {"ended_s": time.monotonic(), "span_v": self._span_v}

    def dump(self) -> bytes:
        if self._calls["Acquire"](len(self._samples), self._samples) != len(self._samples):
            raise _Refused("BitLib returned too few samples; check the cable")
        return bytes(self._samples)

    def close(self) -> None:
        self._calls["Close"]()


def main(channel: socket.socket) -> None:
    def reply(fields: dict[str, Any], data: bytes = b"") -> None:
        text = json.dumps(fields).encode()
        channel.sendall(len(text).to_bytes(4) + text + data)

    requests = (json.loads(line) for line in channel.makefile("rb", 0))
    try:
        scope = _Scope(channel, *next(requests))
        reply({"revision": scope.revision})
        for name, *arguments in requests:
            if name == "trace":
                reply(scope.trace(*arguments))
            elif name == "dump":
                reply({}, scope.dump())
        scope.close()
    except _Refused as fault:
        reply({"error": str(fault)})
        channel.recv(1)


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])))
