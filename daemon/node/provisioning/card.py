"""The boot partition."""

import os
from pathlib import Path

BOOT = Path("boot/firmware")


def offered(boot: Path, name: str) -> list[Path]:
    """The files of that name, the likeliest last. FAT ignores case, and Windows hides the .txt that Notepad adds."""
    names = (name.lower(), f"{name.lower()}.txt")
    return sorted(path for path in boot.iterdir() if path.name.lower() in names and path.is_file())


def erase(path: Path) -> None:
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
        file.flush()
        os.fsync(file.fileno())
    path.unlink()
