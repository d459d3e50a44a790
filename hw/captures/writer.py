"""Writes samples in the format that a file's extension names."""

import sys
import wave
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures import datatypes, sigmf
from gridsniff.hw.captures.inputs import LOGS, format_named

Write = Callable[[SampleBlock], None]
_LARGEST_WAV = (1 << 32) - (1 << 24)


def _raw(name: str, stream: IO[bytes]) -> Write:
    def write(block: SampleBlock) -> None:
        stream.write(datatypes.RAW[name].encode(block.samples))

    return write


def _wav(stream: IO[bytes], stack: ExitStack) -> Write:
    opened: list[wave.Wave_write] = []

    def write(block: SampleBlock) -> None:
        if not opened:
            opened.append(stack.enter_context(wave.Wave_write(stream)))
            opened[0].setparams((1 + block.is_complex, 2, round(block.rate_hz), 0, "NONE", ""))
        if stream.tell() > _LARGEST_WAV:
            raise InputError("a WAV file ends at 4 GB; write SigMF instead")
        opened[0].writeframes(datatypes.RAW["cs16" if block.is_complex else "s16"].encode(block.samples))

    return write


def _npy(stream: IO[bytes]) -> Write:
    count = 0

    def write(block: SampleBlock) -> None:
        nonlocal count
        count += len(block.samples)
        stream.seek(0)  # the header is padded, so it keeps its size as the count grows
        header = {"descr": "<c8" if block.is_complex else "<f4", "fortran_order": False, "shape": (count,)}
        npy_format.write_array_header_1_0(stream, header)
        stream.seek(0, 2)
        _raw("cf32" if block.is_complex else "f32", stream)(block)

    return write


def _csv(stream: IO[bytes]) -> Write:
    started = False

    def write(block: SampleBlock) -> None:
        nonlocal started
        times = (block.index + np.arange(len(block.samples))) / block.rate_hz
        values = (block.samples.real, block.samples.imag) if block.is_complex else (block.samples,)
        header = "" if started else "time_s,i,q" if block.is_complex else "time_s,volts"
        np.savetxt(
            stream,
            np.column_stack((times, *values)),
            ["%.10f", *["%.6g"] * len(values)],
            ",",
            header=header,
            comments="",
        )
        started = True

    return write


def output_format(path: Path, format: str | None = None) -> str:
    chosen = format_named(format or path.suffix or "sigmf")
    if chosen is None or chosen in LOGS or (str(path) == "-" and chosen not in datatypes.RAW):
        choices = [*datatypes.RAW] if str(path) == "-" else ["sigmf-meta", "wav", "npy", "csv", *datatypes.RAW]
        raise InputError(
            f"cannot tell how to write samples to {path}; by extension or --format, choose from {', '.join(choices)}"
        )
    return chosen


@contextmanager
def open_writer(path: Path, format: str | None = None, description: str = "") -> Iterator[Write]:
    chosen = output_format(path, format)
    with ExitStack() as stack:
        if chosen == "sigmf":
            yield sigmf.Writer(path, stack, description).write
            return
        stream = sys.stdout.buffer if str(path) == "-" else stack.enter_context(path.open("wb"))
        if chosen in datatypes.RAW:
            yield _raw(chosen, stream)
        else:
            yield _wav(stream, stack) if chosen == "wav" else _npy(stream) if chosen == "npy" else _csv(stream)
