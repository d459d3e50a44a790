"""What is sent on a simulated line, and when."""

import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.mac import build
from gridsniff.dsp.prime.phy.header import Header
from gridsniff.dsp.prime.phy.params import RATE_HZ, ROBUST_SCHEMES, SCHEMES, Scheme, frame_length
from gridsniff.dsp.sim.prime_subnet import Sent, SimulatedSubnet

LEAD_IN_S = 0.02
TEST_SNA = bytes.fromhex("020000000001")
_MAC_FRAME_S = 276 * 2.24e-3


@dataclass(frozen=True)
class Transmission:
    start_s: float
    pdu: bytes
    scheme: Scheme
    gain_db: float = 0.0
    frame_type: str = "A"
    turn: float | None = 0.0  # of the common phase, from symbol to symbol; None makes it random
    conventions: Conventions | None = None  # this sender's, if they are not the line's

    @property
    def end_s(self) -> float:
        symbols = Header.for_pdu(self.pdu, self.scheme, self.frame_type).symbols
        return self.start_s + frame_length(symbols, self.frame_type) / RATE_HZ


def spaced(
    frames: Iterable[tuple[bytes, Scheme]],
    gap_s: float = 0.01,
    seed: int = 0,
    start_s: float = LEAD_IN_S,
    frame_type: str = "A",
    turn: float | None = 0.0,
) -> Iterator[Transmission]:
    """One after another, with gaps of a half to one and a half times `gap_s`. A robust frame is at least type B."""
    chance = random.Random(seed)
    for pdu, scheme in frames:
        own_type = "B" if frame_type == "A" and scheme.copies > 1 else frame_type
        yield (sent := Transmission(start_s, pdu, scheme, 0.0, own_type, turn))
        start_s = sent.end_s + gap_s * chance.uniform(0.5, 1.5)


def random_frames(
    schemes: Sequence[Scheme], length: int | None = None, seed: int = 0, sna: bytes = TEST_SNA
) -> Iterator[tuple[bytes, Scheme]]:
    """Valid data PDUs without end, the schemes in turn; of any length that the scheme allows unless one is given."""
    chance = random.Random(seed)
    for number in count():
        scheme = schemes[number % len(schemes)]
        longest = scheme.most_bytes("A" if scheme.copies == 1 else "B")
        yield build.filled(sna, chance.randbytes(length or chance.randint(17, longest))), scheme


def subnet_traffic(
    subnet: SimulatedSubnet, gap_s: float = 0.03, seed: int = 0, start_s: float = LEAD_IN_S
) -> Iterator[Transmission]:
    """A subnet's exchanges without end, between its beacons."""
    chance, now_s, mac_frame = random.Random(seed), start_s, 0

    def place(sent: Sent, gap_s: float) -> Transmission:
        nonlocal now_s
        pdu, sender = sent
        scheme = SCHEMES[chance.choice(("dbpsk_cc", "dqpsk_cc", "d8psk_cc", "dbpsk")) if len(pdu) > 40 else "dbpsk_cc"]
        if sender.frame_type != "A" and sender.gain_db < -8:
            scheme = ROBUST_SCHEMES["dqpsk_robust" if len(pdu) > 40 else "dbpsk_robust"]
        placed = Transmission(now_s, pdu, scheme, sender.gain_db, sender.frame_type)
        now_s = placed.end_s + gap_s
        return placed

    while True:
        for sent in subnet.exchange():
            while now_s >= start_s + mac_frame * _MAC_FRAME_S:
                yield from (place(beacon, 0.002) for beacon in subnet.beacons(mac_frame))
                mac_frame += 1
            yield place(sent, gap_s * chance.uniform(0.2, 1.8))
