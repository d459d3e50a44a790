"""The AM receiver's stages."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Stage, spectrum_panel
from gridsniff.daemon.signals.view import View
from gridsniff.dsp.links.am import AUDIO_RATE_HZ
from gridsniff.dsp.stream import Fields

_MOST_PIECES = 40


def _stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    baseband, audio = (np.concatenate([piece[name] for piece in tapped["pieces"]]) for name in ("baseband", "audio"))
    shown = slice(len(audio) // 2, len(audio) // 2 + AUDIO_RATE_HZ // 50)
    times_ms = 1e3 * (tapped["offset_s"] + np.arange(len(audio))[shown] / AUDIO_RATE_HZ)
    yield Stage(
        "envelope",
        "The envelope",
        f"The carrier, found at {tapped['carrier_hz'] / 1e3:.2f} kHz, is moved to 0 Hz and filtered. Its size "
        "is the sound, on top of a constant.",
        {"baseband": baseband},
        [Panel("Envelope", "Time (ms)", "Size (full scale = 1)", [Series(times_ms, np.abs(baseband[shown]))])],
    )
    yield Stage(
        "audio",
        "The sound",
        "The envelope without its constant. Lines at multiples of a tone's frequency are distortion.",
        {"audio": audio},
        [spectrum_panel("Audio spectrum", audio, AUDIO_RATE_HZ, 0.0, "FS")],
    )


class AmView(View):
    spectrum_hint = "AM is a strong line with the sound mirrored on both sides of it."

    def begins(self, name: str, count: int) -> bool:
        return name == "audio" and not count

    def extend(self, kept: Fields, name: str, tapped: Fields) -> None:
        if name == "audio" and len(pieces := kept.setdefault("pieces", [])) < _MOST_PIECES:
            pieces.append(tapped)

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        return _stages(tapped, record)


VIEW = AmView()
