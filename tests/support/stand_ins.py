"""Builds the small C libraries that stand in for vendors' ones."""

import ctypes.util
import os
import subprocess

from gridsniff.hw.captures.datatypes import RAW
from tests.support import ROOT, needs


def build_library(name, folder):
    library = folder / f"lib{name}.so"
    source = ROOT / "tests/hw/stand_ins" / f"{name}.c"
    subprocess.run(["gcc", "-shared", "-fPIC", "-Werror", "-o", library, source], check=True)
    return str(library)


needs_headers = needs(
    all(map(os.path.exists, (f"/usr/include/{name}" for name in ("uhd.h", "libbladeRF.h", "alsa")))),
    "libuhd-dev, libbladerf-dev and libasound2-dev",
)
needs_libiio = needs(ctypes.util.find_library("iio"), "libiio0")


class StandInRadio:
    """A USRP or a bladeRF; air.h says what its files mean."""

    def __init__(self, driver, folder, monkeypatch):
        self.folder, self.datatype = folder, RAW["cs16" if driver == "usrp" else "sc16q11"]
        self.keys = {"driver": driver, "library": build_library("uhd" if driver == "usrp" else driver, folder)}
        self.keys |= {"address": "stand-in"} if driver == "usrp" else {}
        self.options = [
            "--driver",
            driver,
            *(f"--set={key}={value}" for key, value in self.keys.items() if key != "driver"),
        ]
        monkeypatch.setenv("RADIO", str(folder))

    def plug(self, samples):
        (self.folder / "next.bin").write_bytes(self.datatype.encode(samples))
        (self.folder / "next.bin").rename(self.folder / "air.bin")

    def unplug(self):
        (self.folder / "air.bin").unlink()

    def fault(self, kind):
        (self.folder / "fault").write_text(kind)

    def calls(self):
        return (self.folder / "calls.txt").read_text().splitlines()
