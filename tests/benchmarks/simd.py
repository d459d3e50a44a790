"""Counts the vector arithmetic in each hot kernel's machine code. The image test runs this file alone, for aarch64."""

import os
import platform
import re
import sys
import tempfile
from pkgutil import resolve_name

KERNELS = {
    "coding.viterbi": ("_forward_in_halves",),
    "coding.bcjr": ("_forward", "_backward"),
    "blocks.fft": ("_transform",),
    "blocks.resampler": ("_interpolate",),
    "blocks.mixer": ("_mix",),
    "blocks.tones": ("_mark_tones",),
    "blocks.correlator": ("_phase_powers",),
    "blocks.decimator": ("_filter",),
    "blocks.loops": ("_follow",),
    "line.trellis": ("_detect",),
    "blocks.ofdm": ("demodulate",),
    "prime.phy.demod": ("detect_header", "detect_payload"),
    "prime.phy.estimation": ("_fit",),
    "prime.phy.fec": ("_read_bits",),
    "isdbt.tracking": ("_carriers",),
    "isdbt.demapper": ("_demap",),
}
ARITHMETIC = {
    "x86_64": r"\bv?(?:(?:add|sub|mul|div|max|min|fn?m(?:add|sub)\d+)ps|p(?:add|sub|max|min|mul)\w+)\s",
    "aarch64": r"\b(?:f?(?:add|sub|mul|mla|mls)|fdiv|[su]max|[su]min)\s+v\d+\.(?:4s|8h|16b)",
}[platform.machine()]

with tempfile.TemporaryDirectory() as cache:
    os.environ["NUMBA_CACHE_DIR"] = cache  # a kernel from the cache has no listing
    for signal in resolve_name("gridsniff.daemon.signals.table:SIGNALS").values():
        signal.compile()
    counts = {
        f"{module}.{name}": min(
            len(re.findall(ARITHMETIC, listing))
            for listing in resolve_name(f"gridsniff.dsp.{module}:{name}").inspect_asm().values()
        )
        for module, names in KERNELS.items()
        for name in names
    }
for name, count in counts.items():
    print(f"{count:4} vector instructions for {platform.machine()} in {name}")
sys.exit(not all(counts.values()))
