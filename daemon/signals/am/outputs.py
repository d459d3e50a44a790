"""Sound goes to a WAV file."""

import wave
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gridsniff.daemon.signals.outputs import Outputs, WriteBulk
from gridsniff.dsp.stream import Fields
from gridsniff.hw.captures.datatypes import RAW


class SoundOutputs(Outputs):
    def open_file(self, path: Path, stack: ExitStack) -> WriteBulk:
        file: wave.Wave_write | None = None

        def write(record: Fields, data: Any) -> None:
            nonlocal file
            if file is None:
                file = stack.enter_context(wave.Wave_write(stack.enter_context(path.open("wb"))))
                file.setparams((1, 2, record["rate_hz"], 0, "NONE", ""))
            file.writeframes(RAW["s16"].encode(data))

        return write


OUTPUTS = SoundOutputs()
