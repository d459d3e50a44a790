import os
import subprocess
import sys

import numpy as np
import pytest

from gridsniff.dsp.jit import functions, kernel, lanes
from gridsniff.dsp.jit.lanes import LANES, load, store
from tests.support import warm

CALLER = """
from gridsniff.dsp.jit import kernel
from callee import factor

@kernel
def scaled(value):
    return value * factor()
"""
CALLEE = """
from gridsniff.dsp.jit import kernel

@kernel
def factor():
    return {}
"""


@pytest.fixture
def run(tmp_path):
    """Prints what a kernel makes of an integer and of a float, in a new process. Its cache lies beside its source."""
    (tmp_path / "caller.py").write_text(CALLER), (tmp_path / "callee.py").write_text(CALLEE.format(3))

    def printed():
        done = warm.run_python("from caller import scaled; print(scaled(2), scaled(0.5))", 200, tmp_path)
        assert not done.returncode, done.stderr
        return done.stdout.decode().strip()

    return printed


def test_a_damaged_cache_is_recompiled(tmp_path, run):
    assert run() == "6 1.5"
    cut, zeroed = tmp_path.rglob("caller*.nbc")
    cut.write_bytes(cut.read_bytes()[:40])
    with zeroed.open("r+b") as file:  # in the machine code, where the pickle stays sound
        file.seek(zeroed.read_bytes().index(b"\x7fELF") + 64), file.write(bytes(1024))
    assert run() == "6 1.5"
    for index in list(tmp_path.rglob("*.nbi")):
        index.write_bytes(index.read_bytes()[:40])
        assert run() == "6 1.5"


def test_a_kernel_filed_under_another_signature_or_with_a_changed_callee_is_recompiled(tmp_path, run):
    assert run() == "6 1.5"
    first, second = tmp_path.rglob("caller*.nbc")
    first.rename(tmp_path / "spare"), second.rename(first), (tmp_path / "spare").rename(second)
    assert run() == "6 1.5"
    (tmp_path / "callee.py").write_text(CALLEE.format(5))
    assert run() == "10 2.5"


@pytest.mark.parametrize(
    "before, after, printed",
    [
        ("math.sin(0.0)", "math.cos(0.0)", "2.0 0.5"),
        ("TABLE[0]", "TABLE[0] #", "14.0 3.5"),
        ("LEVEL", "LEVEL #", "14.0 3.5"),
    ],
)
def test_a_callee_that_names_another_function_or_constant_is_recompiled(tmp_path, run, before, after, printed):
    source = "import math, numpy\nLEVEL = {}\nTABLE = numpy.full(1, LEVEL)\n" + CALLEE
    (tmp_path / "callee.py").write_text(source.format(0.0, before))
    assert run() == "0.0 0.0"
    (tmp_path / "callee.py").write_text(source.format(7.0, after))
    assert run() == printed


def test_a_kernel_is_stock_numbas():
    @kernel
    def each(values):
        for n in range(len(values)):
            yield values[n]

    @kernel
    def too_large():
        return np.zeros((2**31, 2**31))

    assert list(each(np.arange(1.0, 4.0))) == [1, 2, 3]
    with pytest.raises(ValueError, match="too big"):
        too_large()


PAST_THE_END = """
import numpy as np
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import load, total

@kernel
def element(values):
    return values[len(values)]

@kernel
def lanes(values):
    return total(load(values, 5))

for read in (element, lanes)[:{}]:
    try:
        read(np.zeros(40, np.float32)[:20])
    except IndexError:
        print("caught")
"""


def test_numbas_own_switches_work_with_a_cache_that_was_made_without_them(tmp_path):
    def caught(count, **switches):
        done = subprocess.run(
            [sys.executable, script, str(count)], env=environment | switches, capture_output=True, check=True
        )
        return done.stdout.count(b"caught")

    (script := tmp_path / "script.py").write_text(PAST_THE_END.format("int(__import__('sys').argv[1])"))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    assert (caught(2), caught(2, NUMBA_BOUNDSCHECK="1"), caught(1, NUMBA_DISABLE_JIT="1")) == (0, 2, 1)


@kernel
def operations(x, y, z):
    real, complex_rows = np.empty((10, LANES), np.float32), np.empty((3, LANES), np.complex64)
    a, b, c = load(x, 0), load(y, 0), load(z, 0)
    (even, odd), (low, high) = lanes.unzipped(a, b), lanes.zipped_in_fours(a, b)
    for row, values in enumerate((even, odd, low, high, lanes.folded(a, b), lanes.signed(a, b), functions.exp(8 * a))):
        store(real, row * LANES, values)
    lanes.store_interleaved(
        real, 7 * LANES, (a, lanes.larger(a, b), lanes.where_above(a, 0, lanes.root(lanes.power(c)), 7))
    )
    store(complex_rows, 0, (c * lanes.conjugate(c + 1j) - lanes.paired(a, b)) / b)
    store(complex_rows, LANES, functions.ramp(0.5, 0.25)[0])
    store(complex_rows, 2 * LANES, lanes.filled(lanes.total(c)))
    return real, complex_rows


def test_lanes_equal_their_twins():
    a, b, *parts = np.random.default_rng(0).standard_normal((4, LANES), np.float32)
    c, both = parts[0] + 1j * parts[1], np.concatenate((a, b))
    real, complex_rows = operations(a, b, c)
    fours, pairs = np.stack((a.reshape(4, 4), b.reshape(4, 4)), axis=1), both.reshape(-1, 2, 2).sum(axis=1)
    interleaved = np.column_stack((a, np.maximum(a, b), np.where(a > 0, np.abs(c), 7)))
    twins = both[::2], both[1::2], fours, pairs, np.copysign(a, b), np.exp(8 * a), interleaved
    assert real.ravel() == pytest.approx(np.concatenate(twins, axis=None), rel=1e-4)
    twins = (c * (c + 1j).conj() - a - 1j * b) / b, np.exp(0.5j + 0.25j * np.arange(LANES)), [c.sum()] * LANES
    assert complex_rows == pytest.approx(np.array(twins), rel=1e-4)
