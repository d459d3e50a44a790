"""The history's stored format. Times are Unix seconds. A change here needs a new VERSION, and a step in MIGRATIONS."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

from gridsniff.daemon.history.model import Count, LineCount

VERSION = 1
MIGRATIONS: dict[int, Callable[[Connection], None]] = {}  # each takes a history from that version to the next

metadata = MetaData()
_ROW_ID = BigInteger().with_variant(Integer, "sqlite")  # only INTEGER counts up by itself there


def _key(name: str, kind: Any = Double) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _columns(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


version = Table("gridsniff_history", metadata, Column("version", Integer, nullable=False))

lines = Table(
    "lines",
    metadata,
    Column("id", Integer, primary_key=True),
    *_columns(Text, "node", "source", "signal"),
    *_columns(Double, "first_s", "last_s"),
    Column("settled_s", Double),  # the intervals and checkpoints up to here are right; a late record moves it back
    Column("kept_s", Double),  # observations from before here are gone
    UniqueConstraint("node", "source", "signal"),
)

observations = Table(
    "observations",
    metadata,
    Column("id", _ROW_ID, primary_key=True),
    Column("line", Integer),
    *_columns(Double, "slot_s", "arrived_s"),
    Column("count", Integer),
    Column("body", LargeBinary),  # a JSON array of observations of one five-minute slot, under zlib
    Index("observations_by_slot", "line", "slot_s"),
)

# The tracker's state after everything before `at_s`, as JSON under zlib. It holds the registrations that are still open.
checkpoints = Table("checkpoints", metadata, _key("line", Integer), _key("at_s"), Column("body", LargeBinary))

registrations = Table(
    "registrations",
    metadata,
    _key("line", Integer),
    _key("id", Integer),
    Column("noted_s", Double),  # the checkpoint with which it was stored
    *_columns(Text, "subnet", "address", "eui", "serial", "via", "switch", "ended", "refusal"),
    *_columns(Double, "since_s", "last_s", "first_alive_s", "alive_s", "asked_s", "period_s", "timeout_s", "read_s"),
    *_columns(
        Integer, "parent", "unanswered", "unheard", "tries", "repeats", "polls", "answers", "beacons", "phase_deg"
    ),
    *_columns(Boolean, "is_meter", "was_heard_joining"),
)

meter_intervals = Table(
    "meter_intervals",
    metadata,
    _key("line", Integer),
    _key("start_s", BigInteger),
    _key("registration", Integer),
    Column("length_s", Integer),
    *(Column(count.name, Double if count.name.endswith("_sum") else Integer) for count in Count),
    sqlite_with_rowid=False,
)

line_intervals = Table(
    "line_intervals",
    metadata,
    _key("line", Integer),
    _key("start_s", BigInteger),
    *_columns(Integer, "length_s", "spectra"),
    Column("spectrum", JSON),
    *_columns(Double, *(count.name for count in LineCount)),
)

episodes = Table(
    "episodes",
    metadata,
    Column("id", _ROW_ID, primary_key=True),
    *_columns(Integer, "line", "registration"),
    Column("kind", Text),
    *_columns(Double, "since_s", "until_s", "noted_s"),
    Column("details", JSON),
    Index("episodes_by_time", "line", "until_s"),
)

# What follows can be worked out again from the above, or is only the present state. It lets a fleet be seen at a glance.
nodes = Table(
    "nodes",
    metadata,
    _key("name", Text),
    Column("availability", Text),
    Column("status", JSON),  # its problems, and those of each source
    Column("heard_s", Double),  # by the node's own clock
)

watchers = Table(
    "watchers", metadata, _key("name", Text), *_columns(Double, "beat_s", "connected_s"), Column("error", Text)
)

summaries = Table(
    "summaries",
    metadata,
    _key("line", Integer),
    *_columns(Double, "made_s", "last_s", "covered"),
    *_columns(Integer, "good", "marginal", "failing", "unknown"),
)

findings = Table(
    "findings",
    metadata,
    Column("id", _ROW_ID, primary_key=True),
    Column("line", Integer, index=True),
    *_columns(Text, "cause", "text", "first_meter"),
    *_columns(Double, "since_s", "until_s", "harm"),
    Column("meters", Integer),
)

meters = Table(
    "meters",
    metadata,
    _key("line", Integer),
    _key("name", Text),
    *_columns(Text, "serial", "subnet", "address", "verdict"),
    Column("alive_s", Double),
    Column("words", Text),  # all that it can be searched by, in lower case
    Index("meters_by_name", "name"),
)
