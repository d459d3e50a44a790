"""Turns frames, from a receiver or a log, into records: joins segments, and matches each ACK to its frame."""

import math
from collections import deque
from typing import NamedTuple

from gridsniff.dsp.dlms.conversation import NOT_PERSONAL
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.messages import Messages
from gridsniff.dsp.g3.mac.phases import Timing
from gridsniff.dsp.g3.mac.topology import Link, Topology
from gridsniff.dsp.stream import Fields, Record

_REPLY_S = 1.0  # from a frame's start; far more than it takes, as the FCS must match too


class HeardFrame(NamedTuple):
    mpdu: bytes  # of a reply: the FCS that it answers
    offset_s: float
    listened_s: float
    time_s: float | None
    phy: Fields
    quality: Fields
    response: object = None  # gives its channel response, if that is wanted


class _Asked(NamedTuple):
    fcs: bytes
    at_s: float
    mac: Fields
    link: Link


class Analyser:
    def __init__(self, headers_only: bool, silence_s: float) -> None:
        self.topology, self._headers_only = Topology(silence_s), headers_only
        self._messages = Messages()
        self._asked: deque[_Asked] = deque(maxlen=4)

    def advance(self, offset_s: float, listened_s: float) -> list[Record]:
        self.topology.advance(listened_s)
        events, self.topology.events = self.topology.events, []
        return [Record("event", offset_s, event) for event in events]

    def flush(self, offset_s: float) -> list[Record]:
        self.topology.settle_phases(math.inf)
        return self.advance(offset_s, 0.0)

    def _follow(self, heard: HeardFrame, mac: Fields, frame: frames.Dissection) -> None:
        self._messages.follow(heard.mpdu, frame, mac, heard.listened_s)
        if self._headers_only and (dlms := mac.get("message", {}).get("dlms")):
            mac["message"]["dlms"] = {key: dlms[key] for key in NOT_PERSONAL if key in dlms}
        if not mac["source"] or mac["pan"] in (None, frames.BROADCAST):
            return
        mac["sender"] = mac["source"]
        self.topology.hear(mac["pan"], mac["source"], heard.quality | {"shape": heard.response}, heard.time_s)
        if isinstance(pdc := heard.phy.get("pdc"), int) and len(mac["source"]) == len(frames.COORDINATOR):
            self.topology.hear_timing(mac["pan"], Timing(heard.offset_s, mac["source"], pdc % 256))
        if link := self.topology.link(mac["pan"], mac["source"], mac["destination"]):
            link.frames += 1
            if heard.phy.get("delimiter", "reply_wanted" if mac["ack_request"] else None) == "reply_wanted":
                link.asked += 1
                self._asked.append(_Asked(heard.mpdu[-frames.FCS_BYTES :], heard.offset_s, mac, link))

    def _reply(self, heard: HeardFrame) -> Fields:
        mac = {"type": heard.phy["delimiter"], "answers": heard.mpdu.hex()} | dict.fromkeys(
            ("pan", "source", "destination", "subnet", "sender")
        )
        for asked in reversed(self._asked):
            if asked.fcs == heard.mpdu and 0 <= heard.offset_s - asked.at_s < _REPLY_S:
                self._asked.remove(asked)
                asked.link.acks += mac["type"] == "ack"
                asked.link.nacks += mac["type"] == "nack"
                pan, sender = asked.mac["pan"], asked.mac["destination"]
                self.topology.hear(pan, sender, heard.quality | {"shape": heard.response}, heard.time_s)
                return mac | {
                    "pan": pan,
                    "source": sender,
                    "destination": asked.mac["source"],
                    "subnet": pan,
                    "sender": sender,
                }
        return mac

    def hear(self, heard: HeardFrame) -> list[Record]:
        self.topology.advance(heard.listened_s)
        mpdu, mac, kept = heard.mpdu, None, frames.SEGMENT.size
        if sound := heard.phy.get("delimiter") in ("ack", "nack"):
            mac = self._reply(heard)
        elif dissection := frames.dissect(mpdu):
            mac = dissection.mac | {"subnet": dissection.mac["pan"], "sender": None}
            if sound := frames.passes(mpdu):
                self._follow(heard, mac, dissection)
                kept = len(mpdu) if "reason" not in mac and ("beacon" in mac or "command" in mac) else dissection.start
        integrity = "ok" if sound or frames.passes(mpdu) else "bad"
        fields: Fields = {
            "phy": heard.phy,
            "mpdu": mpdu.hex(),
            "integrity": integrity,
            "mac": mac,
            "quality": heard.quality,
        }
        if self._headers_only and kept < len(mpdu):  # bit errors can pass data off as a header
            fields |= {"mpdu": mpdu[:kept].hex(), "withheld_bytes": len(mpdu) - kept, "mac": mac if sound else None}
        return [
            Record("frame", heard.offset_s, fields, time_s=heard.time_s),
            *self.advance(heard.offset_s, heard.listened_s),
        ]
