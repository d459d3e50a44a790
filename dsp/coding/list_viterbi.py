"""The serial list Viterbi algorithm (Seshadri and Sundberg) for the K=7 code: a block's likeliest paths, in order.

The forward pass keeps, for each step and state, by how much the survivor beat the other path into that state. Every path
follows a better one back from the end, takes the loser's branch at one step, and follows survivors from there. It costs
that margin more than the better one.
"""

import numpy as np

from gridsniff.dsp.coding.convolutional import BUTTERFLY_BITS, MEMORY, STATES
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, larger, load, store_interleaved
from gridsniff.dsp.stream import Array

_X, _Y = np.ascontiguousarray(0.5 - BUTTERFLY_BITS, np.float32)
_HALF = STATES // 2
_IMPOSSIBLE = 1e5
# A candidate is one integer, so that candidates sort by cost: cost | the path that it leaves | the step at which it does.
_COST_SHIFT, _PATH_SHIFT, _COST_UNITS = 32, 20, 1024
_NONE = 1 << 62


@kernel
def _margins(llrs: Array) -> Array:
    """Shape (step, state): the metric by way of the lower state before it, less that by way of the higher."""
    margins, metrics = np.empty((len(llrs) // 2, STATES), np.float32), np.empty((2, STATES), np.float32)
    for state in range(STATES):
        metrics[0, state] = -_IMPOSSIBLE if state else 0
    for step in range(len(margins)):
        before, after = (step & 1) * STATES, (~step & 1) * STATES
        reference = metrics[step & 1, 0]  # keeps the metrics small
        for j in range(0, _HALF, LANES):
            branch = load(_X, j) * llrs[2 * step] + load(_Y, j) * llrs[2 * step + 1]
            low, high = load(metrics, before + j) - reference, load(metrics, before + j + _HALF) - reference
            survivors = larger(low + branch, high - branch), larger(low - branch, high + branch)
            store_interleaved(metrics, after + 2 * j, survivors)
            store_interleaved(margins, step * STATES + 2 * j, (low - high + 2 * branch, low - high - 2 * branch))
    return margins


@kernel
def _insert(candidates: Array, candidate: int) -> None:
    """Keeps them sorted, and drops the last."""
    place = len(candidates) - 1
    while candidates[place - 1] > candidate:
        candidates[place] = candidates[place - 1]
        place -= 1
    candidates[place] = candidate


@kernel
def _trace_back(margins: Array, count: int) -> Array:
    """The states after each step, of shape (path, step)."""
    states, candidates = np.empty((count, len(margins)), np.uint8), np.full(count, _NONE)
    candidates[0] = len(margins)
    for path in range(count):
        if candidates[path] == _NONE:
            return states[:path]
        cost, fork, state = candidates[path] >> _COST_SHIFT, candidates[path] % (1 << _PATH_SHIFT), 0
        if path:
            better = states[candidates[path] % (1 << _COST_SHIFT) >> _PATH_SHIFT]
            for step in range(fork, len(margins)):
                states[path, step] = better[step]
            state = better[fork - 1] ^ _HALF
        for step in range(fork - 1, -1, -1):
            states[path, step], margin = state, margins[step, state]
            candidate = cost + np.int64(abs(margin) * _COST_UNITS) + 1 << _COST_SHIFT | path << _PATH_SHIFT | step
            if candidate < candidates[count - 1] and step >= MEMORY:
                _insert(candidates, candidate)
            state = state >> 1 | (_HALF if margin < 0 else 0)
    return states


def decode(llrs: Array, count: int) -> Array:
    """The bits of up to `count` paths, of shape (path, bit). The block starts and ends in state zero."""
    bits: Array = _trace_back(_margins(np.ascontiguousarray(llrs, np.float32)), count) & 1
    return bits
