"""The service's configuration, checked as a whole before anything starts."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from gridsniff.daemon.config.file import DEFAULT_STATE_DIR, encoding_doubt, read_toml
from gridsniff.daemon.config.names import STOCK_HOST_NAMES, Name, host_name
from gridsniff.daemon.config.validation import checked, suggest
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.table import DECODERS, DEFAULT_SIGNAL
from gridsniff.dsp.errors import InputError
from gridsniff.hw.drivers import DRIVERS
from gridsniff.hw.radios.settings import RadioSettings
from gridsniff.hw.settings import DriverSettings, FilePath, FileSettings, Settings

MAX_SOURCES = 16


class SpoolSettings(Settings):
    max_mb: Annotated[float, Field(ge=0.1, le=1e6)] = 256.0


class HistorySettings(Settings):
    max_mb: Annotated[float, Field(ge=0, le=1e6)] = 256.0  # 0 keeps none
    days: Annotated[float, Field(ge=1, le=3660)] = 31.0


class _Top(Settings):
    version: Literal[1] = 1
    node: Name = Field(default_factory=host_name)
    state_dir: FilePath = Path(DEFAULT_STATE_DIR)
    payload: Literal["full", "headers"] = "full"
    metrics_interval_s: Annotated[float, Field(ge=0.1, le=86400)] = 10.0


class _SourceKeys(Settings):
    name: Name = "line"
    signal: str = DEFAULT_SIGNAL
    driver: str
    evidence_mb: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    stall_s: Annotated[float, Field(ge=0.5)] = 15.0
    coupler_loss_db: Annotated[float, Field(ge=-100, le=100)] = 0.0


@dataclass(frozen=True)
class SourceConfig:
    name: str
    signal: str
    driver: str
    evidence_mb: float
    stall_s: float
    coupler_loss_db: float
    settings: DriverSettings
    options: SignalOptions


@dataclass(frozen=True)
class Config:
    path: Path
    node: str
    state_dir: Path
    metrics_interval_s: float
    mqtt: MqttSettings | None
    spool: SpoolSettings
    history: HistorySettings
    sources: tuple[SourceConfig, ...]

    def doubts(self) -> list[str]:
        """What may be wrong, though it loads."""
        found = [encoding_doubt(self.path)]
        if self.mqtt and (password_path := self.mqtt.password_path):
            found.append(encoding_doubt(password_path, is_toml=False))
        if self.node in STOCK_HOST_NAMES:
            found.append(f"the sniffer is named {self.node}, as others will be; set node to a name of its own")
        return list(filter(None, found))


def with_defaults(model: type[DriverSettings], signal: str | None, keys: dict[str, Any]) -> dict[str, Any]:
    """A radio's rate, and on a power line its frequency, follow from the signal."""
    if not signal or not issubclass(model, RadioSettings):
        return keys
    return {
        key: value for key, value in DECODERS[signal].radio.items() if key != "frequency" or "uhf_channel" not in keys
    } | keys


def with_offset_search(model: type[SignalOptions], settings: DriverSettings, keys: dict[str, Any]) -> dict[str, Any]:
    if isinstance(settings, RadioSettings) and "max_offset" in model.model_fields:
        return {"max_offset": settings.offset_doubt_hz} | keys
    return keys


def _source(table: dict[str, Any], place: str, top: _Top, folder: Path) -> SourceConfig:
    def name_key(key: str) -> str:
        return f"{place} {key}".strip()

    own = {key: value for key, value in table.items() if key in _SourceKeys.model_fields}
    for key in table.keys() - own.keys() if "driver" not in table else ():
        if suggest(key, ["driver"]).startswith("did"):
            own[key] = table[key]
    keys = checked(_SourceKeys, own, name_key)
    for key, choices in (("driver", DRIVERS), ("signal", DECODERS)):
        if getattr(keys, key) not in choices:
            raise InputError(
                f"{name_key(key)}: there is no {key} {getattr(keys, key)!r}; {suggest(getattr(keys, key), choices)}"
            )
    option_model = DECODERS[keys.signal].options
    chosen = {key: value for key, value in table.items() if key in option_model.model_fields}
    if "payload" in option_model.model_fields:
        chosen.setdefault("payload", top.payload)
    rest = {key: value for key, value in table.items() if key not in own and key not in chosen}
    neighbours = [*option_model.model_fields, *_SourceKeys.model_fields]
    model = DRIVERS[keys.driver].settings
    settings = checked(model, with_defaults(model, keys.signal, rest), name_key, folder, neighbours)
    options = checked(option_model, with_offset_search(option_model, settings, chosen), name_key, folder)
    if band := settings.band():
        try:
            options.check_band(*band)
        except InputError as fault:
            raise InputError(f"{name_key('rate')}: {fault}") from None
    if isinstance(settings, FileSettings) and not any(
        Path(f"{settings.path}{end}").exists() for end in ("", ".sigmf-meta")
    ):
        raise InputError(
            f"{name_key('path')}: there is no file {settings.path}; a relative path starts at the configuration"
        )
    if keys.evidence_mb and chosen.get("payload") == "headers":
        raise InputError(
            f'{name_key("evidence_mb")}: samples hold the bytes that payload = "headers" keeps off the disk; drop one'
        )
    return SourceConfig(**keys.model_dump(), settings=settings, options=options)


def _table(tables: dict[str, Any], name: str) -> dict[str, Any]:
    table = tables.pop(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table: write [{name}] on a line above its keys")
    return table


def _config(path: Path, tables: dict[str, Any]) -> Config:
    folder = path.parent
    has_broker, listed = "mqtt" in tables, tables.pop("source", [])
    mqtt, spool, history = (_table(tables, name) for name in ("mqtt", "spool", "history"))
    with suppress(OSError):  # the installer leaves one where the host has a stock name
        tables = {"node": (folder / "node-name").read_text(errors="replace").strip()} | tables
    top = checked(_Top, tables, str, folder, ("mqtt", "spool", "history", "source"))
    if not isinstance(listed, list) or not listed or not all(isinstance(table, dict) for table in listed):
        raise InputError("there is no source: add a [[source]] table, with double brackets, that names a driver")
    if len(listed) > MAX_SOURCES:
        raise InputError(f"a sniffer runs at most {MAX_SOURCES} sources")
    sources = tuple(_source(table, f"[[source]] {number}", top, folder) for number, table in enumerate(listed, start=1))
    for key, values in (
        ("name", [source.name for source in sources]),
        ("links", [link for source in sources for link in getattr(source.settings, "links", ())]),
    ):
        if shared := next((value for value in values if values.count(value) > 1), None):
            raise InputError(f"[[source]] {key}: two sources have {shared!r}; give each its own")
    broker = checked(MqttSettings, mqtt, lambda key: f"[mqtt] {key}".strip(), folder) if has_broker else None
    return Config(
        path,
        top.node,
        top.state_dir,
        broker.metrics_interval_s if broker and "metrics_interval_s" in mqtt else top.metrics_interval_s,
        broker,
        checked(SpoolSettings, spool, lambda key: f"[spool] {key}", folder),
        checked(HistorySettings, history, lambda key: f"[history] {key}", folder),
        sources,
    )


def load_config(path: Path) -> Config:
    tables = read_toml(path)
    try:
        return _config(path.absolute(), tables)
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None
