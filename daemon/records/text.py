"""Any record as a line or a row for people. Records may come from other nodes, so nothing in them is trusted."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from gridsniff.daemon.records.event_text import event_sentence
from gridsniff.daemon.records.line_text import change_words
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

_ENVELOPE = ("schema", "kind", "id", "signal", "node", "source", "time", "clock_synced", "offset_s", "event")
_LINKTYPE_USER0 = 147


class Packed(NamedTuple):
    link_type: int
    link_name: str
    data: bytes
    is_as_sent: bool = True  # otherwise its comment holds the frame's own bytes


def figure(value: object, form: str = ".1f") -> str:
    return format(value, form) if isinstance(value, int | float) else "-"


def percent(value: object) -> str:
    return f"{100 * value:.1f}%" if isinstance(value, int | float) else "-"


def conventions_words(found: Fields) -> str:
    changed = ", ".join(f"{name}={found['values'][name]}" for name in found["changed"])
    kind = found["frame_type"]
    frames = f"type {kind} frames" if len(kind) < 3 else f"the frames' {kind}s"
    return (
        f"{frames} are read with other conventions than expected: {changed}"
        if changed
        else f"{frames} have the expected waveform"
    )


def clock_column(record: Fields) -> str:
    return str(record["time"])[11:26] if record.get("time") else figure(record.get("offset_s"), ".6f")


class Text:
    """Serves any signal. A signal's own overrides what it can say better."""

    link_type, link_name = _LINKTYPE_USER0, "MAC"  # in a .pcapng

    def heading(self, kind: str) -> str | None:
        return None

    def pair(self, key: str, value: object) -> str:
        return f"{key} {value}"

    def pairs(self, fields: Fields) -> str:
        return ", ".join(
            self.pair(key, value) for key, value in fields.items() if value is not None and key not in _ENVELOPE
        )

    def metrics_words(self, metrics: Fields) -> str:
        return self.pairs({key: value for key, value in metrics.items() if key not in ("capture", "interval_s")})

    def frame_words(self, frame: Fields) -> str:
        return self.pairs(frame)

    def event_words(self, event: Fields) -> str:
        return (
            conventions_words(event)
            if "changed" in event and "values" in event
            else change_words(event) or self.pairs(event)
        )

    def sentence(self, event: Fields) -> str:
        """An event for a reader who does not know its name or its fields."""
        return event_sentence(event, self.event_words)

    def line(self, record: Fields, most_text: int | None = 120) -> str:
        words = {"metrics": self.metrics_words, "frame": self.frame_words}.get(record["kind"], self.event_words)(record)
        return printable(f"{clock_column(record):>15}  {record.get('event') or record['kind']}: {words}")

    def summary(self, frame: Fields) -> str:
        return ""

    def payload_text(self, frame: Fields) -> str | None:
        return None

    def packer(self) -> Callable[[Fields], Packed | None]:
        """What turns this signal's frames into the packets of one .pcapng."""
        return lambda frame: (
            Packed(self.link_type, self.link_name, bytes.fromhex(frame["mpdu"])) if "mpdu" in frame else None
        )

    def tree(self, topology: Fields) -> Iterator[str]:
        return iter(())

    def outcome(self, record: Fields) -> tuple[str, int]:
        """What `decode` counts this record as, if anything, and how many of that it is."""
        return f"failed ({record['reason']})" if record["kind"] == "failure" else record.get("integrity") or "", 1

    def columns(self, frame: Fields) -> Fields:
        """Flat, for a spreadsheet."""
        phy, quality, mac = (frame.get(name) or {} for name in ("phy", "quality", "mac"))
        packet = (mac.get("packets") or [mac])[0]
        return {
            **{name: frame.get(name) for name in ("id", "node", "source", "time", "offset_s")},
            **{name: phy.get(name) for name in ("channel", "scheme", "symbols")},
            "integrity": frame.get("integrity"),
            **{name: quality.get(name) for name in ("snr_db", "mer_db", "level_db", "level_unit", "pre_fec_ber")},
            **{name: mac.get(name) for name in ("version", "sna", "direction", "level", "sender")},
            **{name: packet.get(name) for name in ("type", "sid", "lnid")},
            "summary": self.summary(frame),
            "text": self.payload_text(frame),
            "mpdu": frame.get("mpdu") or frame.get("payload"),
            "frame_type": phy.get("frame_type"),
            "margin_db": quality.get("margin_db"),
        }


TextFor = Callable[[Fields], Text]  # of a record's signal
