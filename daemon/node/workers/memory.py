"""Keeps the decoding process small."""

import ctypes
import gc
import mmap
import sys
from contextlib import suppress

import psutil

_LIBC = ctypes.CDLL(None)


def do_without_extras() -> None:
    """numba imports these, 26 MB of them, only to see whether they are there. No kernel needs them."""
    for name in ("scipy.linalg.cython_blas", "yaml"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def trim_heap() -> None:
    """glibc keeps what large, short-lived arrays have freed, in case they come again."""
    with suppress(AttributeError):  # only glibc can trim
        _LIBC.malloc_trim(0)


def release_start_up_memory() -> None:
    """Gives back the heap that warming up used, and the libraries' code. Most of that, like the compiler's, is not needed again."""
    gc.collect()
    gc.freeze()  # numba's many objects need no further visits
    with suppress(psutil.Error):
        for region in psutil.Process().memory_maps(grouped=False):
            if ".so" in region.path and "w" not in region.perms and not (region.anonymous or region.swap):
                start = int(region.addr.partition("-")[0], 16)
                _LIBC.madvise(ctypes.c_void_p(start), ctypes.c_size_t(region.size), mmap.MADV_DONTNEED)
    trim_heap()
