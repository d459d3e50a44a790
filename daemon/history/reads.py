"""Follows the concentrator's reads of one meter, and settles how each ended.

A read is an association, if any, and the requests that follow it. Where the meter's own frames are not heard, the base node's
ACKID tells: it goes up by one for each packet that the meter has sent.
"""

from dataclasses import dataclass

from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.model import Count, Registration
from gridsniff.dsp.stream import Fields

IDLE_S = 60.0  # ends an association
_IDLE_WITHOUT_S = 2.0  # ends a read that had none
_IDS = 64
_GIVEN_UP_AFTER = 2  # retransmissions that were heard


@dataclass(slots=True)
class Read:
    start_s: float
    last_s: float
    first_pktid: int | None = None
    first_ackid: int | None = None
    is_associated: bool = False
    was_accepted: bool = False
    requests: int = 0
    request_ackid: int | None = None  # in the first request
    request_object: str | None = None
    resent: int = 0  # since the meter last sent anything
    seems_answered: bool = False  # by the base node's frames
    is_answered: bool = False  # by the meter's own
    refusal: str | None = None

    @property
    def is_settled(self) -> bool:
        return self.is_answered or self.seems_answered or self.refusal is not None


@dataclass(slots=True)
class Reads:
    present: Read | None = None
    down_pktid: int | None = None  # of the last payload, to tell its copies
    up_pktid: int | None = None
    associates: bool = False
    last_outcome: int | None = None
    gives_errors: bool = False  # its last answer that was heard was one; then a reply alone proves nothing

    def _outcome(self, read: Read, following: Fields | None) -> Count:
        """`following` is the first packet that was heard of the next read."""
        if read.is_answered:
            return Count.answered
        if read.refusal:
            return Count.refused
        if read.seems_answered:
            return Count.answered
        if following is None or "ackid" not in following or read.first_ackid is None or read.first_pktid is None:
            return Count.unanswered if read.resent >= _GIVEN_UP_AFTER else Count.unheard
        missed = self.associates and following["role"] != "association"  # its AARQ, and so its AARE
        asked_at = read.first_ackid if read.request_ackid is None else read.request_ackid
        replies = (following["ackid"] - asked_at) % _IDS - missed
        if replies <= 0:
            return Count.unanswered
        if read.requests:
            return Count.answered
        if replies == 1:  # to the AARQ. If no request came of it, it was a rejection
            sent = (following["pktid"] - read.first_pktid) % _IDS - missed
            return Count.refused if sent == 1 and not read.was_accepted else Count.unheard
        return Count.answered if read.was_accepted or self.last_outcome == Count.answered else Count.unheard

    def end(self, one: Registration, ledger: Ledger, following: Fields | None = None) -> None:
        if read := self.present:
            self.present, outcome = None, self._outcome(read, following)
            if read.is_answered or read.refusal:
                self.gives_errors = not read.is_answered and read.requests > 0
            elif outcome == Count.answered and self.gives_errors:
                outcome = Count.unheard
            ledger.counts(one.id, read.start_s)[outcome] += 1
            if outcome != Count.unheard:
                self.last_outcome = int(outcome)
            if outcome == Count.answered:
                one.read_s = read.start_s
            elif outcome == Count.refused:
                one.refusal = read.refusal or one.refusal

    def _begins_another(self, read: Read, time_s: float, values: Fields) -> bool:
        idle_s = time_s - read.last_s
        if values["role"] == "association":  # unless this is the last segment of the AARQ that began it
            return (
                read.is_associated
                or idle_s > _IDLE_WITHOUT_S
                or values.get("ackid") != read.first_ackid
                or read.is_settled
            )
        return idle_s > (IDLE_S if read.is_associated else _IDLE_WITHOUT_S) and values["role"] != "release"

    def _asked(self, read: Read, time_s: float, values: Fields) -> None:
        role, ackid = values["role"], values.get("ackid")
        if role == "association":
            read.is_associated = self.associates = True
            read.requests, read.request_ackid = 0, None
        elif role == "request" or (role == "opaque" and not (read.is_associated and ackid == read.first_ackid)):
            if not read.requests:
                read.request_ackid, read.request_object = ackid, values.get("object")
            elif (
                ackid is None and values.get("object") != read.request_object and time_s - read.last_s < _IDLE_WITHOUT_S
            ):
                read.seems_answered = True  # the next request follows from an answer
            read.requests += 1

    def sent_down(self, one: Registration, time_s: float, values: Fields, ledger: Ledger) -> bool:
        """Returns whether it shows that the meter has sent something since the last such packet."""
        read, role, pktid = self.present, values.get("role"), values.get("pktid")
        is_recent = read is not None and time_s - read.last_s < IDLE_S
        is_copy = pktid is not None and pktid == self.down_pktid and is_recent
        if role not in (None, "unasked") and not is_copy:
            self.down_pktid = pktid
            if read and self._begins_another(read, time_s, values):
                self.end(one, ledger, values)
            if not self.present and role != "release":
                self.present = Read(time_s, time_s, pktid, values.get("ackid"))
            if read := self.present:
                self._asked(read, time_s, values)
        if not read:
            return False
        read.resent += bool(values.get("is_repeat"))
        is_news = is_recent and values.get("ackid") not in (None, read.first_ackid) and time_s - read.start_s < IDLE_S
        if read.request_ackid is not None and values.get("ackid", read.request_ackid) != read.request_ackid:
            read.seems_answered = True
        read.last_s = time_s
        return is_news

    def sent_up(self, one: Registration, time_s: float, values: Fields, ledger: Ledger) -> None:
        read, role, pktid = self.present, values.get("role"), values.get("pktid")
        if role in (None, "unasked", "release") or (role == "opaque" and pktid is not None and pktid == self.up_pktid):
            return
        self.up_pktid = pktid
        if read and time_s - read.last_s > IDLE_S:
            self.end(one, ledger)
        if not (read := self.present):
            if role == "opaque":  # it may be an alarm, or a packet for another
                return
            read = self.present = Read(time_s, time_s)
        read.last_s, read.resent = time_s, 0
        if role == "refusal":
            read.refusal = values.get("result") or values["service"]
        elif role == "accepted":
            read.was_accepted = read.is_associated = True
        elif role == "response":
            read.is_answered = True
        elif read.requests and values.get("service") != "aare":
            read.seems_answered = True
