"""Records from an input that holds frames and no waveform: JSON lines, CSV, hex, pcap or pcapng."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.signals.checking import MALFORMED, check_record
from gridsniff.daemon.signals.replaying import LogReplay
from gridsniff.daemon.signals.table import AUTO, DEFAULT_SIGNAL, SIGNALS
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted
from gridsniff.dsp.units import millionths
from gridsniff.hw.captures import datagrams
from gridsniff.hw.captures.frames import FrameLog, from_columns
from gridsniff.hw.captures.inputs import Input
from gridsniff.hw.captures.pcap import Packet, read_packets

_YEAR_S = 366 * 86400  # an export of untimed frames counts from 1970
_MOST_KINDS = 4096
_BATCH = 128


def _packet_line(packet: Packet, first_s: float) -> Fields:
    line: Fields = {}
    if packet.comment:
        line = from_columns(
            {name: value for name, _, value in (word.partition("=") for word in packet.comment.split())}
        )
    if packet.time_s > _YEAR_S:
        line["time_s"], line["offset_s"] = packet.time_s, millionths(packet.time_s - first_s)
    else:
        line["offset_s"] = round(packet.time_s, 6)
    if packet.length > len(packet.data):
        line["withheld_bytes"] = packet.length - len(packet.data)
    return line


class Log:
    def __init__(self, given: Input, inputs: InputOptions, trusts_records: bool = False) -> None:
        """With `trusts_records`, a whole frame record is passed on as it is: one with withheld bytes cannot be read again."""
        inputs = inputs.for_signal(DEFAULT_SIGNAL) if inputs.signal == AUTO else inputs  # each frame names its own
        if not SIGNALS[inputs.signal].part("replay", "Replay"):
            raise InputError(f"it is a log of frames, which --signal {inputs.signal} cannot take; leave that out")
        for option in ("rate_hz", "center_hz", "column", "inverted"):
            if getattr(inputs, option):
                raise InputError(f"it is a log of frames, with no samples; leave --{option.removesuffix('_hz')} out")
        self._given, self._inputs, self._trusts_records = given, inputs, trusts_records
        self._classes = {name: found for name, one in SIGNALS.items() if (found := one.part("replay", "Replay"))}
        self._replays: dict[str, LogReplay] = {}
        self._recognised: dict[object, str] = {}  # by the source that a row names
        self.skipped: str | None = None  # what could not be read, in words

    def _replay(self, signal: str) -> LogReplay:
        if signal not in self._replays:
            inputs = self._inputs.for_signal(signal)
            self._replays[signal] = self._classes[signal](inputs.options, inputs.envelope(self._given))
        return self._replays[signal]

    def _signal_of(self, pdu: bytes, line: Fields) -> str:
        if isinstance(named := line.get("signal"), str) and named in self._classes:
            return named
        if (source := str(line.get("source"))) not in self._recognised:
            found = next((name for name, replay in self._classes.items() if replay.recognises(pdu)), None)
            self._recognised[source] = found or self._inputs.signal
        return self._recognised[source]

    def _from_text(self) -> Iterator[Fields]:
        for pdu, line in (log := FrameLog(self._given.text())):
            if pdu is not None and not (self._trusts_records and line.get("kind") == "frame" and "mac" in line):
                yield from self._replay(self._signal_of(pdu, line)).take([(pdu, line)])
                continue
            # The replay finds the tree's own changes again.
            is_found_again = str(line.get("event")).startswith("node_") and not self._trusts_records
            if line["kind"] == "status" or is_found_again or (line["kind"] == "topology" and not self._trusts_records):
                continue
            try:
                check_record(line)
                if not self._trusts_records:
                    to_json(line)  # which refuses NaN
            except MALFORMED:
                log.skip()
            else:
                yield line
        if log.unreadable:
            is_cut = log.is_cut and log.first_unreadable == log.line_number > 1
            self.skipped = (
                f"{counted(log.unreadable, 'line was', 'lines were')} skipped, the first being line {log.first_unreadable}: "
                + (
                    "the file is cut short there"
                    if is_cut
                    else "each line must be a PDU in hex, or a JSON record with an mpdu"
                )
            )

    def _pdus(self) -> Iterator[tuple[str, bytes, Fields]]:
        """Those in the capture's packets, each between its signal's name and what else its packet says."""
        finders = [(name, found()) for name, one in SIGNALS.items() if (found := one.part("packets", "Packets"))]
        others, first_s, has_frames = Counter[str](), None, False
        for packet in read_packets(self._given.stream, self._given.damage):
            first_s = packet.time_s if first_s is None else first_s
            for name, finder in finders:
                if found := finder.take(packet):
                    has_frames = True
                    for one in found:
                        yield name, one.data, _packet_line(one, first_s)
                    break
            else:
                if not has_frames and len(others) < _MOST_KINDS:
                    others[datagrams.describe(packet)] += 1
        if others and not has_frames:
            held = ", ".join(f"{what} ({count})" for what, count in others.most_common(5))
            raise InputError(
                f"it holds no PRIME or G3 frames, but {counted(others.total(), 'other packet')}: {held}. "
                "Capture the UDP port to which the concentrator mirrors its PDUs, or G3 as IEEE 802.15.4"
            )

    def _from_packets(self) -> Iterator[Fields]:
        """Each stage takes a batch before the next does, which keeps its code in the processor's caches."""
        size = _BATCH if self._given.path.is_file() else 1  # a pipe must not wait for frames that are yet to come
        for signal, found in groupby(self._pdus(), itemgetter(0)):
            while batch := [(pdu, line) for _, pdu, line in islice(found, size)]:
                yield from self._replay(signal).take(batch)

    def __iter__(self) -> Iterator[Fields]:
        """Afterwards, `skipped` and the input's `damage` say what was left out."""
        yield from self._from_packets() if self._given.format == "pcap" else self._from_text()
        for replay in self._replays.values():
            yield from replay.finish()

    def topologies(self) -> Iterator[Fields]:
        for replay in self._replays.values() or [self._replay(self._inputs.signal)]:
            yield replay.describe_topology()
