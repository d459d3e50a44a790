"""The `file` driver: plays a capture in real time."""

import time
from collections.abc import Generator
from dataclasses import replace

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.captures.capture import BLOCK_SAMPLES
from gridsniff.hw.captures.reader import open_capture
from gridsniff.hw.settings import FileSettings
from gridsniff.hw.source import Report

_BLOCK_S = 0.05


class Playback:
    def __init__(self, settings: FileSettings, report: Report) -> None:
        self._settings, self._report = settings, report
        self._plays = 0

    def health(self) -> Fields:
        return {"plays": self._plays}

    def blocks(self) -> Generator[SampleBlock, None, None]:
        chosen, played, start_s = self._settings, 0, None
        while chosen.loop or not self._plays:
            end = 0
            with open_capture(
                chosen.path, rate_hz=chosen.rate, center_hz=chosen.center, format=chosen.format, column=chosen.column
            ) as capture:
                start_s = start_s or time.monotonic()
                for block in capture.blocks(min(BLOCK_SAMPLES, max(1, round(_BLOCK_S * capture.rate_hz)))):
                    end = block.index + len(block.samples)
                    due_s = start_s + (played + end) / block.rate_hz
                    time.sleep(max(0.0, due_s - time.monotonic()))
                    time_s = time.time() - (time.monotonic() - due_s) - block.duration_s
                    yield replace(block, index=played + block.index, time_s=time_s)
                if not end:
                    raise InputError("the file is empty: it has no samples")
            if not self._plays and (capture.cut or capture.not_finite):
                self._report(
                    "file_damaged", {"error": capture.cut or f"{capture.not_finite} samples are NaN or infinite"}
                )
            played += end
            self._plays += 1
