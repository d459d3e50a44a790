"""Builds the small C libraries that stand in for vendors' ones."""

import subprocess

from tests.support import ROOT


def build_library(name, folder):
    library = folder / f"lib{name}.so"
    source = ROOT / "tests/hw/stand_ins" / f"{name}.c"
    subprocess.run(["gcc", "-shared", "-fPIC", "-Werror", "-o", library, source], check=True)
    return str(library)
