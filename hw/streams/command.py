"""Raw samples from another program's standard output."""

import ctypes
import fcntl
import os
import re
import select
import signal
import subprocess
import time
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.text import printable
from gridsniff.hw.captures.datatypes import RAW, Datatype
from gridsniff.hw.settings import CommandSettings
from gridsniff.hw.source import DeviceError, Report
from gridsniff.hw.streams.pace import Pace

SILENCE_S, _FIRST_SILENCE_S = 5.0, 12.0
_BLOCK_S = 0.04
_PIPE_BYTES = 1 << 20
_LINES, _LINE_BYTES = 4, 200
_HEADING_BYTES, _USABLE = 256, 0.99
_TEXT = re.compile(rb"[\t\r -~]{8,250}\n")
_FORMATS = RAW | {
    "s24": Datatype("<i3", False),
    "s24_le": Datatype("<i4", False, spare_bits=8),
    "s32": Datatype("<i4", False),
}
_PR_SET_PDEATHSIG = 1


class Program:
    def __init__(self, settings: CommandSettings, report: Report) -> None:
        self._settings, self._report, self._pace = settings, report, Pace(settings.rate)
        self._name = printable(os.path.basename(settings.command[0]))  # its arguments may hold a secret
        self._first_lines: list[bytes] = []  # the cause often comes first, and a long list after it
        self._lines, self._unfinished = deque[bytes](maxlen=_LINES), b""
        self._datatype = replace(_FORMATS[settings.format], channels=settings.channels, channel=settings.column - 1)
        self._pid: int | None = None
        self._doubt: str | None = None  # about the samples

    @property
    def _last_lines(self) -> list[str]:
        lines = [*self._first_lines, *self._lines.copy(), self._unfinished]
        return [printable(line.decode(errors="replace").strip()) for line in lines if line.strip()]

    @property
    def _problem(self) -> str | None:
        pace = f"{self._pace.words}; correct rate, format or channels, or the program's own options"
        return self._doubt or (pace if self._pace.is_off else None)

    def _doubt_samples(self, words: str) -> None:
        if not self._doubt:
            self._doubt = words
            self._report("samples_doubtful", {"error": words})

    def _skip_heading(self, held: bytearray) -> None:
        """arecord starts with a WAV header unless it is given -t raw."""
        if held.startswith(b"RIFF") and held[8:12] == b"WAVE" and (place := held.find(b"data")) > 0:
            del held[: place + 8]
        elif (text := _TEXT.match(held)) and len(set(text[0])) > 6 and re.search(rb"[A-Za-z]{3}", text[0]):
            words = printable(bytes(text[0]).strip())[:60]
            self._doubt_samples(
                f"{self._name} prints text ahead of its samples ({words!r}), "
                "which shifts them; make it quiet, or send that to standard error"
            )

    def health(self) -> Fields:
        rates = {"rate_hz": self._settings.rate, "measured_rate_hz": self._pace.measured_hz}
        return {
            "program": self._name,
            "pid": self._pid,
            **rates,
            "last_lines": self._last_lines,
            "problem": self._problem,
        }

    def _fault(self, what: str) -> DeviceError:
        return DeviceError(
            f"{self._name} {what}" + (f"; it said: {' | '.join(self._last_lines)}" if self._last_lines else "")
        )

    def _start(self) -> "subprocess.Popen[bytes]":
        # It must not outlive a capture process that is killed, or it would keep the device.
        die_with_parent = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGKILL))
        try:
            return subprocess.Popen(
                self._settings.command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )
        except OSError as fault:
            raise self._fault(f"cannot be started ({fault.strerror}); install it, or give its full path") from fault

    def _hear_errors(self, text: bytes) -> None:
        *whole, unfinished = re.split(rb"[\r\n]", self._unfinished + text)
        for line in (line[:_LINE_BYTES] for line in whole if line.strip()):
            (self._first_lines if len(self._first_lines) < _LINES else self._lines).append(line)
        self._unfinished = unfinished[:_LINE_BYTES]

    def _output(self, process: "subprocess.Popen[bytes]") -> Generator[bytes, None, None]:
        assert process.stdout and process.stderr
        samples, errors = process.stdout.fileno(), process.stderr.fileno()
        with suppress(OSError):
            fcntl.fcntl(samples, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        watched, due_s = [errors, samples], time.monotonic() + _FIRST_SILENCE_S
        while samples in watched:
            ready = select.select(watched, [], [], max(0.0, due_s - time.monotonic()))[0]
            if samples not in ready and time.monotonic() >= due_s:
                raise self._fault("gives no samples; check its device, and that it writes to standard output")
            for pipe in ready:
                if not (data := os.read(pipe, _PIPE_BYTES)):
                    watched.remove(pipe)
                elif pipe == errors:
                    self._hear_errors(data)
                else:
                    yield data
                    due_s = time.monotonic() + SILENCE_S

    def _ending(self, process: "subprocess.Popen[bytes]") -> DeviceError:
        with suppress(subprocess.TimeoutExpired):
            self._hear_errors(process.communicate(timeout=1)[1])
        if (status := process.returncode) is None:
            return self._fault("closed its output")
        return self._fault(f"was killed by signal {-status}" if status < 0 else f"ended with status {status}")

    def _block(self, data: bytes, index: int) -> SampleBlock:
        chosen = self._settings
        samples, clipped = self._datatype.decode(data)
        if not (usable := abs(samples) < 1e6).all():
            if usable.mean() < _USABLE:
                self._doubt_samples(
                    f"its output is no {chosen.format}; check format, and that {self._name} prints no text among the samples"
                )
            samples[~usable], clipped = 0, clipped + len(samples) - int(usable.sum())  # as with a wrong format
        return SampleBlock(
            samples,
            chosen.rate,
            chosen.center or 0.0,
            "FS",
            index,
            time.time() - len(samples) / chosen.rate,
            0,
            clipped,
        )

    def blocks(self) -> Generator[SampleBlock, None, None]:
        size, held, index, told, is_first = self._datatype.size, bytearray(), 0, False, True
        with self._start() as process:
            self._pid = process.pid
            try:
                for data in self._output(process):
                    held += data
                    if is_first and len(held) >= _HEADING_BYTES:
                        is_first = False
                        self._skip_heading(held)
                    self._pace.note(time.monotonic(), index + len(held) // size)
                    if self._pace.is_off and not told:
                        self._report("rate_mismatch", {"error": self._problem})
                    told |= self._pace.is_off
                    if (count := len(held) // size) >= _BLOCK_S * self._settings.rate:
                        yield self._block(bytes(held[: count * size]), index)
                        held, index = held[count * size :], index + count
                if len(held) >= size:
                    yield self._block(bytes(held[: len(held) - len(held) % size]), index)
                raise self._ending(process)
            finally:
                for ending in (signal.SIGTERM, signal.SIGKILL):
                    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                        os.killpg(process.pid, ending)
                        process.wait(0.5)
