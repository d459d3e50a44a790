"""numpy's .npy files: one row of real or complex samples, or two columns of I and Q. Pickles are never loaded."""

import math
from tokenize import TokenError
from typing import IO

from numpy.lib import format as npy_format

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.capture import Capture
from gridsniff.hw.captures.datatypes import Datatype


def read(stream: IO[bytes]) -> Capture:
    try:
        old = npy_format.read_magic(stream) == (1, 0)
        shape, by_column, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(
            stream
        )
    except (ValueError, TokenError, SyntaxError) as fault:
        raise InputError("its .npy header is cut or damaged; save it again with numpy.save") from fault
    if dtype.kind not in "fciu":
        raise InputError(f"it holds {dtype} values; save an array of real or complex numbers")
    sides = [side for side in shape if side != 1]
    pairs = len(sides) == 2 and sides[0 if by_column else 1] == 2 and dtype.kind != "c"
    if len(sides) > 1 and not pairs:
        raise InputError(f"its array has the shape {shape}; save one row of samples, or two columns of I and Q")
    element = f"{dtype.str[0]}f{dtype.itemsize // 2}" if dtype.kind == "c" else dtype.str
    datatype = Datatype(element, pairs or dtype.kind == "c", 2.0**31 if dtype.str[1:] == "i8" else None)
    return Capture(stream, datatype, size=math.prod(shape) * dtype.itemsize)
