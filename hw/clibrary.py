"""Calls a C library through ctypes. Calls and structures are declared in C's own words, so CI can check them against the headers."""

import ctypes
import ctypes.util
from collections.abc import Callable
from typing import Any

from gridsniff.hw.source import DeviceError

_SCALARS: dict[str, Any] = {
    "void": None,
    "bool": ctypes.c_bool,
    "int": ctypes.c_int,
    "unsigned": ctypes.c_uint,
    "long": ctypes.c_long,
    "unsigned long": ctypes.c_ulong,
    "uint16_t": ctypes.c_uint16,
    "uint32_t": ctypes.c_uint32,
    "int64_t": ctypes.c_int64,
    "uint64_t": ctypes.c_uint64,
    "size_t": ctypes.c_size_t,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
    "const char*": ctypes.c_char_p,
    "uint8_t[32]": ctypes.c_uint8 * 32,
}


def ctype(name: str) -> Any:
    """Handles are pointers; any other unknown name is an enumeration."""
    return _SCALARS.get(name, ctypes.c_void_p if name.endswith(("*", "_handle", "_handler_t")) else ctypes.c_int)


def structure(fields: str) -> Any:
    members = [(name, ctype(kind)) for kind, _, name in (field.strip().rpartition(" ") for field in fields.split(","))]
    return type("Structure", (ctypes.Structure,), {"_fields_": members})


def load(name: str, path: str | None, package: str, calls: dict[str, tuple[str, ...]]) -> dict[str, Callable[..., Any]]:
    """`calls` gives each function's result type and then its arguments'."""
    try:
        library = ctypes.CDLL(path or ctypes.util.find_library(name) or f"lib{name}.so")
        functions = {call: getattr(library, call) for call in calls}
    except (OSError, AttributeError) as fault:
        raise DeviceError(f"lib{name} cannot be loaded ({fault}); run: sudo apt install {package}") from fault
    for call, (result, *arguments) in calls.items():
        functions[call].restype, functions[call].argtypes = ctype(result), [ctype(argument) for argument in arguments]
    return functions
