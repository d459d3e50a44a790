"""Gives an SSH login, with sudo and no password, to the keys in authorized_keys on the boot partition."""

import base64
import binascii
import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from gridsniff.daemon.node.provisioning.card import BOOT, offered
from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.encoding import decode_text

USER = "engineer"


def _is_key(line: str) -> bool:
    """The encoded key repeats its type, and is made of fields that each start with their length."""
    with suppress(ValueError, binascii.Error):
        kind, encoded, *_ = line.split()
        blob, fields = base64.b64decode(encoded, validate=True), []
        while len(blob) >= 4 and (end := 4 + int.from_bytes(blob[:4])) <= len(blob):
            fields.append(blob[4:end])
            blob = blob[end:]
        return not blob and len(fields) > 1 and fields[0] == kind.encode()
    return False


def _keys(path: Path) -> list[str]:
    lines = [line.strip() for line in decode_text(path.read_bytes()).splitlines()]
    if any("PRIVATE KEY" in line or line.startswith("PuTTY-User-Key-File") for line in lines):
        raise InputError(
            f"{path.name} holds a private key; delete it from the card, and put the .pub file's line there"
        )
    keys = [line for line in lines if line and not line.startswith("#")]
    if not keys or not all(map(_is_key, keys)):
        raise InputError(f"each line of {path.name} must be a whole OpenSSH public key, like ssh-ed25519 AAAA... name")
    return keys


def _account(root: Path) -> list[str] | None:
    accounts = (line.split(":") for line in (root / "etc/passwd").read_text().splitlines())
    return next((account for account in accounts if account[0] == USER), None)


def _run(*command: str | Path) -> None:
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise InputError(f"{command[0]} failed: {done.stderr.strip()}")


def _start_ssh(root: Path) -> None:
    if shutil.which("ssh-keygen"):  # an image holds no host keys
        _run("ssh-keygen", "-A", "-f", root)
    _run("systemctl", "--quiet", f"--root={root}", "enable", "ssh.service")
    if root == Path("/") and Path("/run/systemd/system").is_dir():
        _run("systemctl", "start", "--no-block", "ssh.service")


def take_login(root: Path) -> str | None:
    """Returns what was done, or None if there are no keys to take."""
    if not (files := offered(root / BOOT, "authorized_keys")):
        return None
    keys = _keys(files[-1])
    if not (root / "usr/sbin/sshd").exists():
        raise InputError("this system has no SSH server; run: sudo apt install openssh-server")
    if not _account(root):  # "*" matches no password, and unlike "!" does not lock the account
        _run("useradd", "--prefix", root, "--user-group", "--shell", "/bin/bash", "--password", "*", USER)
    account = _account(root)
    assert account
    home = root / account[5].lstrip("/")
    write_atomically(listed := home / ".ssh/authorized_keys", "".join(key + "\n" for key in keys).encode())
    home.parent.chmod(0o755)
    for path, mode in ((home, 0o750), (listed.parent, 0o700), (listed, 0o600)):
        path.chmod(mode)
        with suppress(PermissionError):
            os.chown(path, int(account[2]), int(account[3]))
    write_atomically(sudoers := root / "etc/sudoers.d/gridsniff", f"{USER} ALL=(ALL) NOPASSWD: ALL\n".encode())
    sudoers.chmod(0o440)
    _start_ssh(root)
    for path in files:
        path.unlink()
    return f"The user {USER} can log in over SSH with {len(keys)} key{'s' * (len(keys) > 1)}."
