"""Checks of the machine and of the broker."""

import os
import pwd
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path

from gridsniff.daemon.config.file import DEFAULT_PATH
from gridsniff.daemon.mqtt.connection import Acknowledged, Connected
from gridsniff.daemon.mqtt.link import Link, not_promised
from gridsniff.daemon.node import host
from gridsniff.daemon.node.config import Config
from gridsniff.daemon.node.doctor import Finding
from gridsniff.daemon.node.state_dir import SERVICE_USER, unit_advice

_LIBRARIES = ("numpy", "scipy", "numba", "paho.mqtt", "serial", "usb")
_BROKER_S = 20.0


def check_libraries() -> Iterator[Finding]:
    found = []
    for name in _LIBRARIES:
        try:
            found.append(f"{name} {import_module(name).__version__}")
        except (ImportError, OSError) as fault:
            yield Finding("failed", "libraries", f"{name} does not load ({fault}); install gridsniff again")
    yield Finding("ok", "libraries", ", ".join(found))


def may_use(path: Path, mode: int) -> tuple[bool, str]:
    """Whether the service's user has this access, and who that is. Root is asked on behalf of the installed user."""
    with suppress(KeyError):
        user, state = pwd.getpwnam(SERVICE_USER), path.stat()
        if os.geteuid() == 0:
            shift = (
                6
                if state.st_uid == user.pw_uid
                else 3
                if state.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
                else 0
            )
            return state.st_mode >> shift & mode == mode, SERVICE_USER
    return os.access(path, mode), os.environ.get("USER") or str(os.geteuid())


def check_files(config: Config) -> Iterator[Finding]:
    mqtt = config.mqtt
    brokers = (mqtt.password_file, mqtt.ca_file, mqtt.cert_file, mqtt.key_file) if mqtt else ()
    for path in filter(None, (config.path, *brokers)):
        secret = mqtt and (path in (mqtt.password_file, mqtt.key_file) or (path == config.path and mqtt.password))
        if not path.exists():
            yield Finding("failed", "permissions", f"{path} is missing; put it there, or correct the configuration")
        elif not (access := may_use(path, os.R_OK))[0]:
            yield Finding(
                "failed",
                "permissions",
                f"{access[1]} cannot read {path}; run: sudo chgrp {access[1]} {path}; sudo chmod 640 {path}",
            )
        elif secret and path.stat().st_mode & path.parent.stat().st_mode << 2 & 0o004:
            yield Finding(
                "warning", "permissions", f"everyone can read the secret in {path}; run: sudo chmod o-r {path}"
            )
    folder = config.state_dir
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    # systemd makes a missing state directory for the service.
    allowed, user = (
        may_use(folder, os.W_OK | os.X_OK)
        if nearest == folder
        else (os.access(nearest, os.W_OK), os.environ.get("USER", ""))
    )
    free_mb = shutil.disk_usage(nearest).free / 1e6
    if not allowed or not nearest.is_dir():
        yield Finding(
            "failed", "permissions", f"{folder} cannot be written; run: sudo install -d -o {user or '$USER'} {folder}"
        )
    elif config.path == DEFAULT_PATH and (advice := unit_advice(folder)):
        yield Finding("warning", "permissions", advice)
    elif free_mb < config.spool.max_mb:
        yield Finding(
            "warning", "disk", f"{free_mb:.0f} MB are free, less than the spool's cap; free some, or lower max_mb"
        )
    else:
        yield Finding("ok", "permissions", f"{folder} can be written, with {free_mb:.0f} MB free")


def _verdict(url: str, topic: str, allowed: Connected, refusal: str | None, version_5: bool) -> Iterator[Finding]:
    if refusal:
        yield Finding(
            "failed", "broker", f"{url} refuses {topic} ({refusal}); its ACL must allow {topic.rpartition('/')[0]}/#"
        )
        return
    yield Finding("ok", "broker", f"{url} takes messages on {topic}")
    yield from (Finding("warning", "broker", words) for words in not_promised(allowed, version_5))


def check_broker(config: Config) -> Iterator[Finding]:
    if config.mqtt is None:
        yield Finding("ok", "broker", "none is configured, so the sniffer only keeps its own history")
        return
    topic, deadline_s = f"{config.mqtt.topic_prefix}/{config.node}/doctor", time.monotonic() + _BROKER_S
    # Never the service's own id, which would throw it off.
    with closing(Link(config.mqtt, f"{config.mqtt.client_id or 'gridsniff'}-doctor-{secrets.token_hex(4)}")) as link:
        while time.monotonic() < deadline_s and not link.error:
            for event in link.poll(time.monotonic()):
                if isinstance(event, Connected):
                    allowed = event
                    link.client.publish(topic, b"", allowed.qos)
                elif isinstance(event, Acknowledged):
                    link.close(politely=True)
                    yield from _verdict(config.mqtt.public_url, topic, allowed, event.refusal, link.version_5)
                    return
            time.sleep(0.02)
    cause = link.error or "no answer"
    yield Finding("failed", "broker", f"{config.mqtt.public_url}: {cause}. Check the url, and that the broker runs")


def check_machine() -> Iterator[Finding]:
    if host.clock_synced():
        yield Finding("ok", "clock", "synchronised")
    else:
        yield Finding(
            "warning",
            "clock",
            "not synchronised, so records' times may be wrong; it needs an NTP server; run: sudo timedatectl set-ntp true",
        )


def check_power(state_dir: Path) -> Iterator[Finding]:
    (power := host.Power(state_dir)).look(0.0)
    if power.describe(0.0)["under_voltage_since_boot"]:
        yield Finding("failed", "power", "the supply voltage has been too low; use a stronger supply and a powered hub")
