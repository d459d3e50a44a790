"""Takes a node's configuration and credentials off the boot partition, which anyone with the card can read."""

import grp
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from gridsniff.daemon.config.file import DEFAULT_PATH, read_toml
from gridsniff.daemon.node.config import load_config
from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.encoding import decode_text

BOOT = Path("boot/firmware")
_FILE_KEYS = ("password_file", "ca_file", "cert_file", "key_file")
_STOCK_HOST_NAMES = ("raspberrypi", "localhost", "")


def unique_name(root: Path) -> str:
    """From the board's serial number where there is one, so that a new card in the same Pi keeps the name."""
    for source in ("proc/device-tree/serial-number", "etc/machine-id"):
        with suppress(OSError):
            if found := re.search(r"[0-9a-f]{8}(?=\W*$)", (root / source).read_text()):
                return f"gridsniff-{found[0]}"
    return f"gridsniff-{secrets.token_hex(4)}"


def _name_host(root: Path, name: str) -> str:
    """Replace a stock host name. Returns the host's name."""
    path, hosts = root / "etc/hostname", root / "etc/hosts"
    current = path.read_text().strip() if path.exists() else ""
    if current not in _STOCK_HOST_NAMES:
        return current
    path.write_text(name + "\n")
    with hosts.open("a") as table:
        table.write(f"127.0.1.1\t{name}\n")
    return name


def _keep(path: Path, content: bytes) -> None:
    write_atomically(path, content)
    path.chmod(0o640)
    with suppress(KeyError, PermissionError):
        os.chown(path, -1, grp.getgrnam("gridsniff").gr_gid)


def _erase(path: Path) -> None:
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
        file.flush()
        os.fsync(file.fileno())
    path.unlink()


def _take(root: Path, offered: Path) -> str:
    boot, target = root / BOOT, root / DEFAULT_PATH.relative_to("/")
    config, tables = load_config(offered), read_toml(offered)
    if config.mqtt.address[0].endswith(".example"):
        raise InputError(f"{offered.name} still names the example broker; set url under [mqtt]")
    files: dict[str, Path] = {}
    for key in _FILE_KEYS:
        if (name := tables["mqtt"].get(key)) and not Path(name).is_absolute():
            if Path(name).name != name or not ((boot / name).is_file() or (target.parent / name).is_file()):
                raise InputError(f"{key}: put the file {name} beside {offered.name}, and give its name with no folder")
            files |= {name: boot / name} if (boot / name).is_file() else {}
    text, name = "\n".join(decode_text(offered.read_bytes()).splitlines()) + "\n", tables.get("node")
    host_name = _name_host(root, unique_name(root))
    if name is None:
        name = host_name
        text = f'node = "{name}"\n{text}'
    target.parent.mkdir(0o750, parents=True, exist_ok=True)
    for file_name, path in files.items():
        _keep(target.parent / file_name, path.read_bytes())
    _keep(target, text.encode())
    os.sync()  # only now may the originals go
    for path in (*files.values(), offered):
        _erase(path)
    return f"The configuration is in place, and was removed from this partition. This node is {name}."


def provision(root: Path) -> str:
    """Returns what was done, and leaves the same words on the partition for someone with no other access."""
    # Windows hides the .txt that Notepad adds.
    offered = sorted(
        path for path in (root / BOOT).iterdir() if path.name.lower() in ("gridsniff.toml", "gridsniff.toml.txt")
    )
    if not offered:
        return "There is no gridsniff.toml on the boot partition."
    result = root / BOOT / "gridsniff-result.txt"
    try:
        words = _take(root, offered[-1])
    except InputError as fault:
        result.write_text(f"Nothing was changed: {fault}\r\n")
        raise
    for older in offered[:-1]:
        _erase(older)
    result.write_text(words + "\r\n")
    return words
