"""Opens a history in an SQLite file or in PostgreSQL, and makes or migrates its tables."""

import os
import re
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, inspect, make_url, select
from sqlalchemy.exc import ArgumentError, DBAPIError

from gridsniff.daemon.history import tables
from gridsniff.daemon.history.model import FILE_NAME
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable

_SQLITE_MAGIC = b"SQLite format 3\0"
_SCHEMA_LOCK = 0x67726964  # any number that all watchers agree on
_PATIENCE_S = 30

Content = TypeVar("Content")


class Unavailable(InputError):
    """The database cannot be reached or written just now. The message holds no password."""

    def __init__(self, words: str, is_damaged: bool = False) -> None:
        super().__init__(words)
        self.is_damaged = is_damaged


def is_url(place: str) -> bool:
    return bool(re.match(r"(?i)[a-z][a-z0-9+]*://", place))


def is_history(place: str) -> bool:
    """Whether an input names a history, and not a capture."""
    if is_url(place) or (path := Path(place)).is_dir():
        return True
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC


def pack(content: Any) -> bytes:
    return zlib.compress(msgspec.json.encode(content), 2)


def unpack(body: bytes, kind: type[Content]) -> Content:
    return msgspec.json.decode(zlib.decompress(body), type=kind)


def _sqlite(path: Path, is_lasting: bool, writes: bool) -> Engine:
    engine = create_engine(URL.create("sqlite", database=str(path)), connect_args={"timeout": _PATIENCE_S})

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, record: object) -> None:
        connection.isolation_level = None  # transactions begin below, so that reads have one too
        if writes:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute(f"PRAGMA synchronous = {'FULL' if is_lasting else 'OFF'}")
            connection.execute("PRAGMA journal_size_limit = 16000000")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")

    return engine


def _postgresql(place: str) -> tuple[Engine, str, list[str]]:
    """Also gives its name for messages, and the secrets that must stay out of them."""
    try:
        url = make_url(place)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres") or "@" in f"{url.host}{url.database}":
        raise InputError(
            "a history is a file, or a URL like postgresql://USER@HOST/DATABASE. In a password, write @ as %40 and / as %2F"
        )
    secrets = [url.password, *(str(value) for key, value in url.query.items() if "password" in key)]
    name = URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()
    patience = {"connect_timeout": 5, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 30_000}
    try:
        engine = create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args={key: value for key, value in patience.items() if key not in url.query},
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError:
        raise InputError("PostgreSQL needs psycopg: pip install 'gridsniff[postgresql]'") from None
    return engine, name, [secret for secret in secrets if secret]


class Database:
    def __init__(self, place: str | Path | None, writes: bool = False) -> None:
        """With no `place` it is a temporary one. A state directory stands for the history in it."""
        self._stack, self._secrets, self._writes = ExitStack(), list[str](), writes or place is None
        self.path: Path | None = None
        if place is not None and is_url(str(place)):
            self._engine, self.name, self._secrets = _postgresql(str(place))
        else:
            self.path = self._file(place)
            self.name = "the temporary history" if place is None else str(self.path)
            self._engine = _sqlite(self._readable(self.path), place is not None, self._writes)
        self._is_prepared = False

    def _scratch(self) -> Path:
        return Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="gridsniff-history-")))

    def _file(self, place: str | Path | None) -> Path:
        path = self._scratch() if place is None else Path(place)
        if is_folder := path.is_dir():
            path /= FILE_NAME
        if not self._writes and not os.access(path, os.R_OK):
            if is_folder and os.access(path.parent, os.X_OK) and not path.exists():
                raise InputError(
                    f"{path.parent} holds no {FILE_NAME}; name a sniffer's state directory, or the files in it"
                )
            raise InputError(f"{path} cannot be read; check the path, and that this user may read it")
        if not path.parent.is_dir():
            raise InputError(f"cannot keep a history in {path}: there is no folder {path.parent}; make it first")
        return path

    def _readable(self, path: Path) -> Path:
        """SQLite writes beside a file even to read it, so one on a read-only card is read from a copy."""
        if self._writes or (os.access(path.parent, os.W_OK) and os.access(path, os.W_OK)):
            return path
        folder = self._scratch()
        for part in (path.with_name(path.name + "-wal"), path):  # a log that is older than its file does no harm
            if part.exists():
                shutil.copyfile(part, folder / part.name)
        return folder / path.name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *fault: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.dispose()
        self._stack.close()

    def _prepare(self, connection: Connection) -> None:
        if self._writes and connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock(_SCHEMA_LOCK)))
        if tables.version.name not in (names := inspect(connection).get_table_names()):
            if not self._writes or (names and self.path) or set(names) & set(tables.metadata.tables):
                advice = "choose another file or database" if self._writes else "`gridsniff watch --history` makes one"
                raise InputError(f"{self.name} holds no gridsniff history; {advice}")
            tables.metadata.create_all(connection)
            connection.execute(tables.version.insert().values(version=tables.VERSION))
        found = connection.execute(select(tables.version.c.version)).scalar_one()
        if found > tables.VERSION:
            raise InputError(
                f"{self.name} has format {found}, and this release reads {tables.VERSION}; upgrade gridsniff"
            )
        for older in range(found, tables.VERSION):
            tables.MIGRATIONS[older](connection)
            connection.execute(tables.version.update().values(version=older + 1))

    def _words(self, fault: DBAPIError) -> str:
        words = " ".join(str(fault.orig).split("\n")[0].split())
        for secret in self._secrets:
            words = words.replace(secret, "***")
        return printable(words)[:300]

    @contextmanager
    def _transaction(self, writes: bool) -> Iterator[Connection]:
        try:
            with self._engine.connect() as connection:
                connection.execution_options(writes=writes)
                if not writes and connection.dialect.name == "postgresql":
                    connection.execution_options(isolation_level="REPEATABLE READ")
                with connection.begin():
                    yield connection
        except DBAPIError as fault:
            is_damaged = getattr(fault.orig, "sqlite_errorcode", 0) & 0xFF in (
                sqlite3.SQLITE_CORRUPT,
                sqlite3.SQLITE_NOTADB,
            )
            raise Unavailable(f"{self.name} cannot be used: {self._words(fault)}", is_damaged) from None

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[Connection]:
        """All that is read in one is of the same moment."""
        if not self._is_prepared:
            with self._transaction(self._writes) as connection:
                self._prepare(connection)
            self._is_prepared = True
        with self._transaction(writes) as connection:
            yield connection
