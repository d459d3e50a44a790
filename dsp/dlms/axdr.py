"""A-XDR data, as JSON values: numbers, text, octets in hex, times in ISO 8601, and lists for arrays and structures.

data:           tag 1 | a count or a length, where the type has one | content
length:         one byte under 80 hex, or 8n and then n bytes
compact array:  13 hex | type description | length | values with no tags
date-time:      year 2 | month | day | weekday | hour | minute | second | hundredths | deviation 2 | status
"""

import math
import struct
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.text import printable

MAX_DEPTH, MAX_BYTES = 24, 1 << 18
_ARRAY, _STRUCTURE, _COMPACT = 1, 2, 19
_NUMBERS = {5: ">i", 6: ">I", 15: ">b", 16: ">h", 17: ">B", 18: ">H", 20: ">q", 21: ">Q", 22: ">B", 23: ">f", 24: ">d"}
_UNSPECIFIED, _NO_DEVIATION = 0xFF, -0x8000
_YEARS = range(1990, 2100)


def read_length(cursor: Cursor) -> int:
    if (first := cursor.byte()) < 0x80:
        return first
    if not 0x81 <= first <= 0x84:
        raise Malformed("a length has an unknown form")
    return int.from_bytes(cursor.take(first & 7))


def read_octets(cursor: Cursor) -> bytes:
    return cursor.take(read_length(cursor))


def read_count(cursor: Cursor) -> int:
    """Each item takes a byte at least, so a count cannot ask for more work than the bytes do."""
    if (count := read_length(cursor)) > cursor.left:
        raise Malformed(f"it announces {count} items in {cursor.left} bytes")
    return count


def _time_of_day(data: bytes) -> time:
    hour, minute, second, hundredths = data
    return time(hour, minute, second * (second != _UNSPECIFIED), 10_000 * hundredths * (hundredths != _UNSPECIFIED))


def _iso(value: datetime | time) -> str:
    return value.isoformat(timespec="milliseconds" if value.microsecond else "seconds")


def date_time(data: bytes) -> str:
    """Hex, if a part of it is left open, as in a schedule. The deviation is what takes local time to UTC."""
    try:
        deviation = int.from_bytes(data[9:11], signed=True)
        zone = None if deviation == _NO_DEVIATION else timezone(timedelta(minutes=-deviation))
        return _iso(datetime.combine(date(int.from_bytes(data[:2]), data[2], data[3]), _time_of_day(data[5:9]), zone))
    except ValueError:
        return data.hex()


def _or_hex(read: Callable[[bytes], str], data: bytes) -> str:
    try:
        return read(data)
    except ValueError:
        return data.hex()


def _number(cursor: Cursor, form: str) -> int | float | None:
    (value,) = struct.unpack(form, cursor.take(struct.calcsize(form)))
    if isinstance(value, int):
        return value
    return None if not math.isfinite(value) else float(f"{value:.7g}") if form == ">f" else float(value)


def _simple(cursor: Cursor, tag: int) -> Any:
    if tag in _NUMBERS:
        return _number(cursor, _NUMBERS[tag])
    match tag:
        case 0 | 255:
            return None
        case 3:
            return bool(cursor.byte())
        case 4:
            bits = read_length(cursor)
            return "".join(f"{byte:08b}" for byte in cursor.take(-(-bits // 8)))[:bits]
        case 9:  # a time is usually sent as twelve octets
            data = read_octets(cursor)
            return date_time(data) if len(data) == 12 and int.from_bytes(data[:2]) in _YEARS else data.hex()
        case 10 | 12:
            return printable(read_octets(cursor).decode("utf-8" if tag == 12 else "ascii", "replace"))
        case 13:
            digits = cursor.take(1).hex()
            return int(digits) if digits.isdigit() else digits
        case 25:
            return date_time(cursor.take(12))
        case 26:
            return _or_hex(lambda data: date(int.from_bytes(data[:2]), data[2], data[3]).isoformat(), cursor.take(5))
        case 27:
            return _or_hex(lambda data: _iso(_time_of_day(data)), cursor.take(4))
    raise Malformed(f"there is no data type {tag}")


def _deeper(depth: int) -> int:
    if depth >= MAX_DEPTH:
        raise Malformed(f"its data is nested over {MAX_DEPTH} deep")
    return depth + 1


def _description(cursor: Cursor, depth: int) -> Callable[[Cursor], Any]:
    """Reads a compact array's type, and gives the reader of one such value. Each value must take a byte."""
    if (tag := cursor.byte()) == _ARRAY:
        count, read = int.from_bytes(cursor.take(2)), _description(cursor, _deeper(depth))
        if count:
            return lambda values: [read(values) for _ in range(count)]
    elif tag == _STRUCTURE:
        if parts := [_description(cursor, _deeper(depth)) for _ in range(read_count(cursor))]:
            return lambda values: [part(values) for part in parts]
    elif tag not in (0, 255):
        return lambda values: _simple(values, tag)
    raise Malformed("a compact array's items are empty")


def read_data(cursor: Cursor, depth: int = 0) -> Any:
    if (tag := cursor.byte()) in (_ARRAY, _STRUCTURE):
        return [read_data(cursor, _deeper(depth)) for _ in range(read_count(cursor))]
    if tag != _COMPACT:
        return _simple(cursor, tag)
    read, values, items = _description(cursor, _deeper(depth)), Cursor(read_octets(cursor)), []
    while values.left:
        items.append(read(values))
    return items
