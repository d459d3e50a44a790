"""Takes a node's configuration and credentials off the boot partition, which anyone with the card can read."""

import grp
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridsniff.daemon.config.file import DEFAULT_PATH, encoding_doubt, read_toml
from gridsniff.daemon.config.names import STOCK_HOST_NAMES, TOPIC_LEVEL
from gridsniff.daemon.node.config import Config, load_config
from gridsniff.daemon.node.provisioning.card import BOOT, erase, offered
from gridsniff.daemon.node.state_dir import unit_advice
from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.encoding import decode_text

_MQTT_FILES = ("password_file", "ca_file", "cert_file", "key_file")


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
    if current not in STOCK_HOST_NAMES:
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


def _as_utf_8(path: Path, is_toml: bool = False) -> bytes:
    if doubt := encoding_doubt(path, is_toml):
        raise InputError(
            doubt if is_toml else f"{path.name} is not text in UTF-8; save it so, and a certificate as PEM"
        )
    return "".join(
        line + "\n" for line in re.split(r"\r\n|\r|\n", decode_text(path.read_bytes()).rstrip("\r\n"))
    ).encode()


def _named_files(tables: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each key that names a file beside the configuration, and that name."""
    sources = tables["source"] if isinstance(tables.get("source"), list) else []
    for table, keys in ((tables.get("mqtt"), _MQTT_FILES), *((source, ("fir",)) for source in sources)):
        for key in keys:
            if isinstance(table, dict) and isinstance(name := table.get(key), str) and not Path(name).is_absolute():
                yield key, name


def _check(files: dict[str, bytes], root: Path) -> Config:
    """Tries the files together, just as the service will find them."""
    with tempfile.TemporaryDirectory(dir=root / "etc") as name:
        for file_name, content in files.items():
            Path(name, file_name).write_bytes(content)
        try:
            config = load_config(Path(name, DEFAULT_PATH.name))
            if config.mqtt is None:
                return config
            if config.mqtt.address[0].endswith(".example"):
                raise InputError(f"{DEFAULT_PATH.name} still names the example broker; set url under [mqtt]")
            config.mqtt.tls_context()
            if config.mqtt.password_file and not config.mqtt.read_password():
                raise InputError(f"{config.mqtt.password_file} is empty; write the password in it")
            if advice := unit_advice(config.state_dir):
                raise InputError(f"state_dir: {advice.partition(', or run')[0]}")
        except InputError as fault:
            raise InputError(str(fault).replace(f"{name}/", "")) from None
    return config


def take_configuration(root: Path) -> str | None:
    """Returns what was done, or None if there is none to take. Nothing changes unless all of it can be used."""
    boot, target = root / BOOT, root / DEFAULT_PATH.relative_to("/")
    if not (originals := offered(boot, DEFAULT_PATH.name)):
        return None
    tables, files = read_toml(originals[-1]), {DEFAULT_PATH.name: _as_utf_8(originals[-1], is_toml=True)}
    for key, name in _named_files(tables):
        new, kept = offered(boot, name), [path for path in [target.parent / name] if path.is_file()]
        if Path(name).name != name or not (new or kept):
            raise InputError(f"{key}: put the file {name} beside {DEFAULT_PATH.name}, and give its name with no folder")
        files[name] = _as_utf_8(new[-1]) if new else kept[0].read_bytes()
        originals += new
    user = mqtt.user if (mqtt := _check(files, root).mqtt) else None
    host_name, why = _name_host(root, unique_name(root)), ""
    if (node := tables.get("node")) is None:
        # The sample broker lets a user write only under its own name.
        node, why = (user, ", after its username") if user and TOPIC_LEVEL.fullmatch(user) else (host_name, "")
        files[DEFAULT_PATH.name] = f'node = "{node}"\n'.encode() + files[DEFAULT_PATH.name]
    target.parent.mkdir(0o750, parents=True, exist_ok=True)
    for name, content in reversed(files.items()):
        _keep(target.parent / name, content)
    os.sync()  # only now may the originals go
    for path in set(originals):
        erase(path)
    return f"The configuration is in place, and was removed from this partition. This sniffer is {node}{why}."
