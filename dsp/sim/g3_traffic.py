"""What is sent on a simulated G3 line, and the samples that it makes."""

import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from gridsniff.dsp.blocks.impairments import CLEAN, Impairments
from gridsniff.dsp.g3.band import room_hz
from gridsniff.dsp.g3.conventions import USUAL, Conventions
from gridsniff.dsp.g3.mac import contents, frames
from gridsniff.dsp.g3.phy import params, transmitter
from gridsniff.dsp.g3.phy.header import ALL_GROUPS, Header
from gridsniff.dsp.g3.phy.params import ALL_CARRIERS, SCHEMES, Carriers, Scheme
from gridsniff.dsp.sim.line import Band, on_the_line
from gridsniff.dsp.sim.noise import mains_cycles
from gridsniff.dsp.stream import Array

LEAD_IN_S, PAN = 0.02, "781d"
OVERHEAD_BYTES = 20  # of a secured data frame


@dataclass(frozen=True)
class Mode:
    tone_map: int = ALL_GROUPS
    coherent: bool = False
    carriers: Carriers = ALL_CARRIERS


PLAIN = Mode()


@dataclass(frozen=True)
class Transmission:
    header: Header
    mpdu: bytes  # of a reply: the FCS that it answers
    carriers: Carriers = ALL_CARRIERS
    gain_db: float = 0.0
    start_s: float = 0.0

    @classmethod
    def of(cls, body: bytes, scheme: Scheme, mode: Mode = PLAIN, gain_db: float = 0.0) -> "Transmission":
        """Pads `body` to fill its block, and adds the FCS."""
        wants_reply = len(body) > 3 and bool(body[3] & 32)
        header = Header.for_data(
            len(body) + frames.FCS_BYTES, scheme, mode.tone_map, mode.coherent, wants_reply, mode.carriers
        )
        room = header.block_bytes(mode.carriers) - scheme.parity - frames.FCS_BYTES
        return cls(header, frames.with_fcs(body.ljust(room, b"\0")), mode.carriers, gain_db)

    def reply(self, positive: bool = True, gain_db: float = 0.0) -> "Transmission":
        fcs = self.mpdu[-frames.FCS_BYTES :]
        return Transmission(Header.for_reply(fcs, positive), fcs, self.carriers, gain_db)

    @property
    def end_s(self) -> float:
        return (
            self.start_s
            + params.frame_ticks(params.header_symbols(self.carriers) + self.header.symbols_after) / params.CLOCK_HZ
        )


def spaced(
    sent: Iterable[Transmission], gap_s: float = 0.01, seed: int = 0, start_s: float = LEAD_IN_S
) -> Iterator[Transmission]:
    """One after another, with gaps of a half to one and a half times `gap_s`."""
    chance = random.Random(seed)
    for one in sent:
        yield (placed := replace(one, start_s=start_s))
        start_s = placed.end_s + gap_s * chance.uniform(0.5, 1.5)


def random_frames(
    schemes: Sequence[Scheme], length: int | None = None, seed: int = 0, mode: Mode = PLAIN
) -> Iterator[Transmission]:
    """Secured data frames without end, the schemes in turn; of about `length` bytes, if that is given."""
    chance, share = random.Random(seed), mode.tone_map.bit_count() / 6 * len(mode.carriers) / params.CARRIERS
    for number in count():
        scheme = schemes[number % len(schemes)]
        size = length or chance.randint(
            OVERHEAD_BYTES, max(OVERHEAD_BYTES, int(110 * share) if scheme.copies > 1 else 190)
        )
        body = frames.build(
            "data",
            PAN,
            f"{1 + number % 7:04x}",
            frames.COORDINATOR,
            number,
            chance.randbytes(size - OVERHEAD_BYTES),
            number,
        )
        yield Transmission.of(body, scheme, mode)


def acknowledged(sent: Iterable[Transmission]) -> Iterator[Transmission]:
    for one in sent:
        yield from (one, one.reply()) if one.header.delimiter == "reply_wanted" else (one,)


def pan_traffic(meters: int, seed: int = 0, mode: Mode = PLAIN) -> Iterator[Transmission]:
    """Meters join, a third of them through another, and are then read. The weaker a link, the more replies it lacks."""
    chance, sequence = random.Random(seed), count()
    gains_db, parents = {frames.COORDINATOR: 0.0}, dict[str, str]()

    def send(kind: str, source: str, destination: str, payload: bytes, secured: bool = False) -> Iterator[Transmission]:
        gain_db, number = gains_db.get(source, -5.0), next(sequence)
        scheme = SCHEMES["robust" if not secured or gain_db < -8 else chance.choice(("dbpsk", "dqpsk", "d8psk"))]
        pieces = [payload[start : start + 48] for start in range(0, len(payload), 48)]
        for place, piece in enumerate(pieces):
            body = frames.build(
                kind,
                PAN if source else frames.BROADCAST,  # a device that has not joined asks every PAN
                source,
                destination,
                number,
                piece,
                number if secured else None,
                (place, place == len(pieces) - 1),
            )
            yield (one := Transmission.of(body, scheme, mode, gain_db))
            if one.header.delimiter == "reply_wanted":
                if chance.random() < -gain_db / 50:
                    yield one
                yield one.reply(gain_db=gains_db.get(destination, -5.0))

    def join(address: str) -> Iterator[Transmission]:
        parent = parents[address] = chance.choice(list(gains_db)) if chance.random() < 1 / 3 else frames.COORDINATOR
        gains_db[address] = chance.uniform(-10, 0)
        yield from send("command", "", frames.BROADCAST, b"\x07")
        yield from send("beacon", parent, "", bytes((255, 0x8F | 64 * (parent == frames.COORDINATOR), 0, 0, 9, 0)))
        yield from send("data", address, parent, b"\x40\x02\x10\x00" + chance.randbytes(8))
        yield from send(
            "command", parent, address, b"\x0a" + contents.TONE_MAP_RESPONSE.pack(mod=2, tone_map=63, lqi=90) + bytes(3)
        )

    while True:
        if len(parents) < meters and (not parents or chance.random() < 0.5):
            yield from join(f"{len(parents) + 1:04x}")
            continue
        address, reading = chance.choice(list(parents)), chance.randbytes(chance.randint(20, 130))
        while address in parents:
            yield from send("data", address, parents[address], reading, secured=True)
            address = parents[address]


def phase_of(address: str | None) -> int:
    """Stations take the three phases in turn, by their addresses."""
    return 120 * (int(address or "0", 16) % 3)


def _timed(sent: Transmission, impairments: Impairments) -> Header:
    """Its header, with the PDC that its sender would count at the preamble's end."""
    found = None if sent.header.is_reply else frames.dissect(sent.mpdu)
    cycles = mains_cycles(impairments, sent.start_s + params.PREAMBLE / params.CLOCK_HZ)
    return sent.header.with_pdc(int(256 * (cycles - phase_of(found.mac["source"] if found else None) / 360)) % 256)


def line_samples(
    traffic: Iterable[Transmission],
    rate_hz: float = 250e3,
    center_hz: float | None = None,
    impairments: Impairments = CLEAN,
    *,
    rms: float = 0.1,
    seed: int = 0,
    conventions: Conventions = USUAL,
) -> Iterator[Array]:
    """Real samples, or complex ones about `center_hz`. `rms` is that of the symbols of a sender at 0 dB."""
    band = Band(params.CLOCK_HZ, params.CENTER_HZ, params.BAND_HZ, max(room_hz(rate_hz, center_hz), 2e3))
    modulated = (
        (
            sent.start_s,
            transmitter.modulate(_timed(sent, impairments), sent.mpdu, conventions, sent.carriers)
            * 10 ** (sent.gain_db / 20),
        )
        for sent in traffic
    )
    return on_the_line(modulated, band, rate_hz, center_hz, impairments, rms, seed)
