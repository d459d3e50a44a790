"""Prints the kernels that a signal's loads use and its warm-up does not. It needs a process that has run none."""

import gc

from numba.core.dispatcher import Dispatcher

from gridsniff.daemon.bench.headroom import decode_seconds, loads
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.blocks.streams import blocks_until
from tests.support import noise


def compiled():
    kernels = (one for one in gc.get_objects() if isinstance(one, Dispatcher))
    return {(kernel.py_func.__qualname__, str(signature)) for kernel in kernels for signature in kernel.signatures}


for name, signal in SIGNALS.items():
    signal.compile()
    for load in loads(name):
        blocks = list(blocks_until(load.samples(), min(load.seconds, 2.0), load.rate_hz))
        before = compiled()
        decode_seconds(name, blocks)
        print(load.name, sorted(compiled() - before), sep="\t")
for name in ("prime", "g3"):
    noise.run(name, [], noise.line(None, 20), 0.1)  # the simulator's own kernels
    before = compiled()
    noise.run(name, noise.traffic(name, 0, 0.03), noise.line("street", 17), 5)
    print(f"{name}, on a street", sorted(compiled() - before), sep="\t")
