"""Takes captures, logs and histories to a report. Captures and logs go through a temporary history, as a fleet's records would."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.logs import Log
from gridsniff.daemon.config.names import host_name
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.history import reader
from gridsniff.daemon.history.database import Database, is_history
from gridsniff.daemon.history.model import Line
from gridsniff.daemon.history.writer import LineKey, Writer
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.daemon.records.terminal import progress_bar, tell
from gridsniff.daemon.report.meter_list import MeterList
from gridsniff.daemon.report.report import Report, assess_lines, gather
from gridsniff.daemon.report.times import parse_time
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.daemon.signals.observation import figure, text
from gridsniff.daemon.signals.table import DECODERS
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted
from gridsniff.dsp.timestamps import unix_time
from gridsniff.hw.captures.capture import Progress
from gridsniff.hw.captures.inputs import LOGS, Input, format_named, open_input
from gridsniff.hw.captures.streams import PACKED_SUFFIXES

_COMMIT_EVERY = 4000  # observations
_METRICS_EVERY_S = 2.0
_OBSERVATION_BUDGET = 3e6  # for all lines together; past it, the stored hours serve
_NO_CLOCK, _NO_CLOCK_STEP_S = " (no clock)", 1e-3


@dataclass(frozen=True)
class Request:
    clock: Clock
    meter_list: MeterList | None = None
    since: str | None = None
    until: str | None = None
    compare: str | None = None
    nodes: tuple[str, ...] = ()
    coupler_loss_db: float | None = None
    keys: Deciphering | None = None


def _is_file_name(source: str) -> bool:
    suffix = PurePath(source).suffix.lower()
    return suffix in PACKED_SUFFIXES or format_named(suffix) is not None


def _of_the_first_signal(records: Iterator[Fields]) -> Iterator[Fields]:
    """What was measured before the first frame belongs to that frame's signal."""
    before: list[Fields] = []
    for record in records:
        before.append(record)
        if record["kind"] == "frame" or len(before) > _COMMIT_EVERY:
            break
    yield from (one | {"signal": before[-1]["signal"]} if one["kind"] == "metrics" else one for one in before)
    yield from records


class _Feeder:
    """Captures that name no node are taken for one line. Those with no clock follow one another."""

    def __init__(self, database: Database, inputs: InputOptions, name: str, keys: Deciphering | None) -> None:
        self._writer, self._inputs, self._name, self._deciphering = Writer(database), inputs, name, keys
        self._start_s = self._end_s = 0.0
        self._source = ""  # as the present file's records name it
        self._keys: dict[tuple[str, str, str, bool], LineKey] = {}
        self.warnings: list[str] = []

    def _key(self, node: str, source: str, signal: str, is_timed: bool) -> LineKey:
        is_of_a_file = source == "stdin" or _is_file_name(source) or (node, source) == (host_name(), self._source)
        name = self._name if is_of_a_file else text(source, 128)
        return "" if is_of_a_file else text(node, 128), name + ("" if is_timed else _NO_CLOCK), text(signal)

    def _take(self, records: Iterable[Fields], given: Input, progress: Progress) -> int:
        writer, frames = self._writer, 0
        for record in map(self._deciphering.take, records) if self._deciphering else records:
            time_s = unix_time(record.get("time"))
            if (
                key := self._keys.get(named := (record["node"], record["source"], record["signal"], time_s is not None))
            ) is None:
                key = self._keys[named] = self._key(*named)
            if time_s is None:
                if record["kind"] == "topology":
                    continue
                offset_s = figure(record.get("offset_s"), 1e7)
                time_s = self._end_s + _NO_CLOCK_STEP_S if offset_s is None else self._start_s + offset_s
                self._end_s = max(self._end_s, time_s)
            frames += record["kind"] == "frame"
            writer.add(record, key, time_s)
            if writer.waiting >= _COMMIT_EVERY:
                writer.commit()
                if given.format in LOGS and (place := given.place()):
                    progress(*place)
        writer.commit()
        return frames

    def _decoded(self, given: Input, progress: Progress) -> Iterator[Fields]:
        if not (signal := DECODERS[self._inputs.signal]).is_on_a_line:
            raise InputError(f"--signal {self._inputs.signal} has no meters to report on; leave it out")
        with ExitStack() as stack:
            capture = self._inputs.capture(given, stack, progress)
            pipeline = Pipeline(signal.make_decoder(self._inputs.options), self._inputs.envelope(given))
            batches = pipeline.run(self._inputs.blocks(capture, progress), _METRICS_EVERY_S)
            yield from _of_the_first_signal(record for results in batches for record, _ in results)
        if capture.cut:
            given.damage[:] = [capture.cut]
        if capture.not_finite:
            self.warnings.append(
                f"{given.path}: {counted(capture.not_finite, 'sample is', 'samples are')} NaN or infinite, and were read as zero"
            )

    def feed(self, name: str) -> None:
        self._start_s = self._end_s
        with open_input(name, self._inputs.format) as given, progress_bar(given.path.name) as progress:
            self._source = given.path.name
            log = Log(given, self._inputs, trusts_records=True) if given.format in LOGS else None
            frames = self._take(log or self._decoded(given, progress), given, progress)
            if given.damage:
                self.warnings.append(f"{name} is cut short: {given.damage[0]}. The report goes as far as the file does")
            if log and log.skipped:
                self.warnings.append(f"{name}: {log.skipped}")
            if not frames and not log:
                self.warnings.append(f"{name}: no frame was decoded; `gridsniff decode` says why")


def _read(database: Database, line: Line, wanted: reader.Range, budget: float) -> reader.LineHistory:
    with database.transaction() as connection, progress_bar(line.name) as progress:
        return reader.read_line(connection, line, wanted, budget, progress=progress)


def _range(request: Request, lines: list[Line]) -> reader.Range:
    first_s, last_s, clock = min(line.first_s for line in lines), max(line.last_s for line in lines), request.clock
    since_s, until_s, compare_s = (
        parse_time(f"--{name}", getattr(request, name), clock.zone, first_s, last_s)
        for name in ("since", "until", "compare")
    )
    start_s, end_s = (
        max(first_s, first_s if since_s is None else since_s),
        min(last_s, last_s if until_s is None else until_s),
    )
    if end_s < start_s or (end_s == start_s and last_s > first_s):
        raise InputError(
            f"--since and --until leave nothing; the input runs from {clock.time(first_s)} to {clock.time(last_s)}"
        )
    if compare_s is not None and not start_s < compare_s < end_s:
        raise InputError(f"--compare must lie between {clock.time(start_s)} and {clock.time(end_s)}")
    return reader.Range(since_s, until_s, compare_s)


def make_report(names: Sequence[str], inputs: InputOptions, request: Request) -> Report:
    files, warnings = [name for name in names if not is_history(name)], list[str]()
    if request.keys and not files:
        raise InputError(
            "a history holds no bytes to decipher; give --keys to the watch that writes it, or report on a log"
        )
    with ExitStack() as stack:
        databases = [stack.enter_context(Database(name)) for name in names if name not in files]
        if files:
            databases.append(stack.enter_context(Database(None)))
            title = files[0].rpartition("/")[2].replace(
                "-", "stdin", files[0] == "-"
            ) + f" and {len(files) - 1} more" * (len(files) > 1)
            feeder = _Feeder(databases[-1], inputs, text(title, 128), request.keys)
            for name in files:
                feeder.feed(name)
            warnings = feeder.warnings
        found: list[tuple[Database, Line]] = []
        for database in databases:
            with database.transaction() as connection:
                found += [
                    (database, replace(line, source=line.source.removesuffix(_NO_CLOCK)))
                    for line in reader.lines(connection)
                ]
        if unknown := set(request.nodes) - {line.node for _, line in found}:
            raise InputError(
                f"there is no sniffer {min(unknown)!r} in the input; "
                f"it has {', '.join(sorted({line.node for _, line in found})[:20]) or 'none'}"
            )
        found = [(database, line) for database, line in found if not request.nodes or line.node in request.nodes]
        if not found:
            raise InputError("; ".join([*warnings, "the input holds no frame, metric or event to report on"]))
        wanted = _range(request, [line for _, line in found])
        readers: list[Callable[[], reader.LineHistory]] = [
            partial(
                _read,
                database,
                line,
                wanted
                if wanted.compare_s is None or line.first_s < wanted.compare_s < line.last_s
                else replace(wanted, compare_s=None),
                _OBSERVATION_BUDGET / len(found),
            )
            for database, line in found
            if line.last_s >= (wanted.since_s or -1e18) and line.first_s <= (wanted.until_s or 1e18)
        ]
        sites = assess_lines(readers, request.clock, request.meter_list)
    for site in sites if request.coupler_loss_db is not None else ():
        site.coupler_loss_db = request.coupler_loss_db or 0.0
    if request.meter_list:
        request.meter_list.require_columns()
    for words in [
        *(request.meter_list.notes if request.meter_list else ()),
        *(f"warning: {words}" for words in warnings),
    ]:
        tell(words)
    return replace(gather(sites, request.clock, request.meter_list), warnings=warnings)
