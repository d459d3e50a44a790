"""Takes whatever the boot partition offers."""

from pathlib import Path

from gridsniff.daemon.node.provisioning.card import BOOT
from gridsniff.daemon.node.provisioning.configuration import take_configuration
from gridsniff.daemon.node.provisioning.login import take_login
from gridsniff.dsp.errors import InputError


def provision(root: Path) -> str:
    """Returns what was done, and leaves the same words on the partition for someone with no other access."""
    said, failed = [], False
    # A mistake in one must not cost the other: the login is what mends a node.
    for what, take in (("login", take_login), ("configuration", take_configuration)):
        try:
            said.append(take(root))
        except InputError as fault:
            said.append(f"The {what} was not changed: {fault}")
            failed = True
    if not (lines := list(filter(None, said))):
        return "There is no gridsniff.toml or authorized_keys on the boot partition."
    (root / BOOT / "gridsniff-result.txt").write_text("".join(line + "\r\n" for line in lines))
    if failed:
        raise InputError(" ".join(lines))
    return "\n".join(lines)
