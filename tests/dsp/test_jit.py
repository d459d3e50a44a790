import sys
from types import SimpleNamespace

import numpy as np
import pytest

from gridsniff.dsp.jit import functions, kernel, lanes, pipeline, shared_kernel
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


@pytest.fixture(params=["kernel", "shared_kernel"])
def callee(request):
    return CALLEE.replace("kernel", request.param)


@pytest.fixture
def run(tmp_path, callee):
    """Prints what a kernel makes of an integer and of a float, in a new process. Its cache lies beside its source."""
    (tmp_path / "caller.py").write_text(CALLER), (tmp_path / "callee.py").write_text(callee.format(3))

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


def test_a_kernel_filed_under_another_signature_or_with_a_changed_callee_is_recompiled(tmp_path, run, callee):
    assert run() == "6 1.5"
    first, second = tmp_path.rglob("caller*.nbc")
    first.rename(tmp_path / "spare"), second.rename(first), (tmp_path / "spare").rename(second)
    assert run() == "6 1.5"
    (tmp_path / "callee.py").write_text(callee.format(5))
    assert run() == "10 2.5"


@kernel
def squares(count):
    return sum([n * n for n in range(count)])


@kernel
def primitives(size, turn):
    table = np.zeros((size, 2), np.complex64)
    table[1, 1] = turn * turn * max(size, 2) * min(0.5, size) + turn.real**2
    return table


@shared_kernel
def room(size):
    return np.zeros(size, np.float32)


@kernel
def rooms(size):
    return len(room(size)) + len(room(3))


def test_a_shared_kernel_is_compiled_once_and_its_errors_reach_the_caller():
    assert (rooms(2), len(room.overloads)) == (5, 1)  # a kernel that is built into its caller has none
    assert (len(room(4)), len(room.overloads)) == (4, 1)
    with pytest.raises(ValueError, match="negative"):
        rooms(-1)


def test_what_the_lean_pipeline_cannot_compile_goes_the_usual_way():
    assert squares(4) == 14


def test_the_primitives_equal_numpys():
    assert primitives(3, 2 + 1j) == pytest.approx(primitives.py_func(3, 2 + 1j))
    with pytest.raises(ValueError, match="an array's size is negative"):  # numba's own words differ
        primitives(-1, 1j)


@kernel
def walk(table, start, stop, step):
    """Notes each place in the last row, and sums what lies there in the first."""
    total = 0.0
    for n in range(start, stop, step):
        table[-1, n], total = n, total + table[0, n] * len(table)
    for n in range(len(table[0])):
        total += table[np.uint64(1), n] * n
    return total


@pytest.mark.parametrize("limits", [(0, 7, 1), (1, 7, 3), (6, -1, -2), (-7, -2, 2), (4, 4, 1), (5, 2, 1), (2, 5, -1)])
def test_loops_and_elements_equal_pythons(limits, monkeypatch):
    # With no `compile_extra`, nothing can go numba's usual way.
    monkeypatch.setattr(pipeline, "compiler", SimpleNamespace(DefaultPassBuilder=pipeline.compiler.DefaultPassBuilder))
    own, twin = (np.arange(21.0).reshape(3, 7) for _ in range(2))
    assert walk(own, *limits) == walk.py_func(twin, *limits)
    assert own.tolist() == twin.tolist()


@kernel
def either(first, second, wanted):
    chosen = first
    for _ in range(wanted):
        chosen = second[1:]
    return chosen, first


def test_arrays_that_a_kernel_is_lent_are_neither_leaked_nor_freed():
    first, second = np.zeros(3), np.ones(3)
    before = sys.getrefcount(first), sys.getrefcount(second)
    assert [either(first, second, wanted)[0].tolist() for wanted in range(3)] == [[0, 0, 0], [1, 1], [1, 1]]
    assert (sys.getrefcount(first), sys.getrefcount(second)) == before


@kernel
def operations(x, y, z):
    real, turned = np.empty((10, LANES), np.float32), np.empty((3, LANES), np.complex64)
    a, b, c = load(x, 0), load(y, 0), load(z, 0)
    (even, odd), (low, high) = lanes.unzipped(a, b), lanes.zipped_in_fours(a, b)
    for row, values in enumerate((even, odd, low, high, lanes.folded(a, b), lanes.signed(a, b), functions.exp(8 * a))):
        store(real, row * LANES, values)
    lanes.store_woven(real, 7 * LANES, (a, lanes.larger(a, b), lanes.where_above(a, 0, lanes.root(lanes.power(c)), 7)))
    store(turned, 0, (c * lanes.conjugate(c + 1j) - lanes.paired(a, b)) / b)
    store(turned, LANES, functions.ramp(0.5, 0.25)[0])
    store(turned, 2 * LANES, lanes.filled(lanes.total(c) + lanes.first(c)))
    return real, turned


def test_lanes_equal_their_twins():
    a, b, *parts = np.random.default_rng(0).standard_normal((4, LANES), np.float32)
    c, both = parts[0] + 1j * parts[1], np.concatenate((a, b))
    real, turned = operations(a, b, c)
    fours, pairs = np.stack((a.reshape(4, 4), b.reshape(4, 4)), axis=1), both.reshape(-1, 2, 2).sum(axis=1)
    woven = np.column_stack((a, np.maximum(a, b), np.where(a > 0, np.abs(c), 7)))
    twins = both[::2], both[1::2], fours, pairs, np.copysign(a, b), np.exp(8 * a), woven
    assert real.ravel() == pytest.approx(np.concatenate(twins, axis=None), rel=1e-4)
    twins = (c * (c + 1j).conj() - a - 1j * b) / b, np.exp(0.5j + 0.25j * np.arange(LANES)), [c.sum() + c[0]] * LANES
    assert turned == pytest.approx(np.array(twins), rel=1e-4)
