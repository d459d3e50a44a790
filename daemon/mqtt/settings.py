"""Where the broker is, and how to prove who we are."""

import os
import re
import ssl
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.encoding import decode_text
from gridsniff.hw.settings import FilePath, Settings

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class MqttSettings(Settings):
    url: SecretStr  # it may hold a password
    username: str | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    password_credential: str | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    alpn: Annotated[str, Field(pattern=r"^[!-~]{1,255}$")] | None = None
    client_id: Annotated[str, Field(pattern=r"^[!-~]{1,128}$")] | None = None
    topic_prefix: str = "gridsniff"
    max_packet_bytes: Annotated[int, Field(ge=512)] | None = None
    retain: bool = True
    qos: Annotated[int, Field(ge=0, le=1)] = 1
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: Annotated[int, Field(ge=2, le=3600)] = 30
    ack_timeout_s: Annotated[float, Field(ge=0.5)] = 20.0
    metrics_interval_s: Annotated[float, Field(ge=0.1, le=86400)] = 10.0
    drain_per_s: Annotated[float, Field(ge=10)] = 1000.0

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            sound = parts.scheme in _PORTS and parts.hostname and parts.port != 0 and not parts.fragment
            sound = sound and (parts.scheme.startswith("ws") or (parts.path in ("", "/") and not parts.query))
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("write it like mqtt://host:1883, mqtts://host:8883 or wss://host:443/mqtt")
        return url

    @field_validator("topic_prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", prefix := prefix.removesuffix("/")) or len(prefix) > 128:
            raise ValueError(
                "write it like site/gridsniff: letters, digits, dots, hyphens and underscores between slashes"
            )
        return prefix

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.ca_file or self.cert_file or self.alpn) and not self.uses_tls:
            raise ValueError("certificates and alpn need TLS: start the url with mqtts:// or wss://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file beside it")
        passwords = [self.password, self.password_file, self.password_credential, self._parts.password]
        if sum(map(bool, passwords)) > 1:
            raise ValueError("give only one of password, password_file, password_credential and a password in the url")
        if any(passwords) and not self.user:
            raise ValueError("a password needs a username")
        return self

    @property
    def _parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @property
    def uses_tls(self) -> bool:
        return self._parts.scheme in ("mqtts", "wss")

    @property
    def websocket_path(self) -> str | None:
        path, query = self._parts.path or "/mqtt", self._parts.query
        return (f"{path}?{query}" if query else path) if self._parts.scheme.startswith("ws") else None

    @property
    def password_path(self) -> Path | None:
        if self.password_credential and "CREDENTIALS_DIRECTORY" in os.environ:
            return Path(os.environ["CREDENTIALS_DIRECTORY"], self.password_credential)
        return self.password_file

    @property
    def address(self) -> tuple[str, int]:
        return self._parts.hostname or "", self._parts.port or _PORTS[self._parts.scheme]

    @property
    def public_url(self) -> str:
        return f"{self._parts.scheme}://{self._parts.netloc.rpartition('@')[2]}"

    @property
    def user(self) -> str | None:
        return self.username or unquote(self._parts.username or "") or None

    def read_password(self) -> str | None:
        """Read afresh for each connection, so that a new password needs no restart."""
        if self.password_credential and "CREDENTIALS_DIRECTORY" not in os.environ:
            raise InputError("password_credential works only under systemd with LoadCredential=; use password_file")
        path = self.password_path
        if path is None:
            return self.password.get_secret_value() if self.password else unquote(self._parts.password or "") or None
        try:
            return decode_text(path.read_bytes()).rstrip("\r\n")
        except OSError as fault:
            raise InputError(f"cannot read the password file {path}: {fault.strerror}") from None

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.uses_tls:
            return None
        reading = f"ca_file {self.ca_file}"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            # Python 3.13 would otherwise refuse the home-made authorities that 3.11 accepts.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if self.alpn:
                context.set_alpn_protocols([self.alpn])
            if self.cert_file:
                reading = f"cert_file {self.cert_file} with its key"
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as fault:
            raise InputError(f"cannot use {reading}: {fault.strerror}; it must be readable, unencrypted PEM") from None
        return context
