"""`report` on a concentrator's pcap of 100 meters, and on one ten times as long. Each is run five times."""

import tempfile
from pathlib import Path
from statistics import median

import dpkt

from gridsniff.dsp.sim.night import Scenario
from tests.benchmarks import conclude, cost, heading, row
from tests.support import GRIDSNIFF
from tests.support.nights import write_mirrored_night

heading("Hours", "Frames", "Frames a second of CPU, start-up included", "Peak memory, MB")
figures = []
with tempfile.TemporaryDirectory() as folder:
    for hours in (3, 30):
        path = Path(folder, f"{hours}.pcap")
        faults = (("meter_lost", None), ("weak_link", None), ("read_refused", None))
        write_mirrored_night(path, Scenario(100, hours * 3600, faults, missed=0.1))
        with path.open("rb") as file:
            frames = sum(1 for _ in dpkt.pcap.Reader(file))
        seconds, megabytes = map(median, zip(*(cost([*GRIDSNIFF, "report", path]) for _ in range(5)), strict=True))
        figures.append((frames / seconds, megabytes))
        row(hours, f"{frames:,}", f"{frames / seconds:,.0f}", f"{megabytes:.0f}")
(_, short_mb), (rate, long_mb) = figures
conclude(
    takes_15000_frames_a_second=rate >= 15_000,
    under_300_mb=long_mb < 300,
    memory_within_a_tenth=long_mb < 1.1 * short_mb,
)
