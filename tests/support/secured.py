"""A meter and its concentrator that use DLMS with or without ciphers, over PRIME and over G3."""

from itertools import count

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESCCM, AESGCM

from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.security import JoinKeys, cmac
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.prime.mac import build, layouts
from gridsniff.dsp.sim import g3_traffic
from tests.support import g3
from tests.support.nights import START_S, mirrored, write_pcap

KEYS = {
    kind: bytes((17 * place + 29 * number) % 251 for place in range(1, 17))
    for number, kind in enumerate(("encryption", "authentication", "psk", "gmk", "dedicated"), 1)
}
PASSWORD, SERIAL = b"hunter22", "TST0000000042"
TITLES = {True: b"CLI\0\0\0\0\1", False: b"MTR\0\0\0\0\x2a"}  # by whether the client is the sender
SNA, EUI48, EUI64 = bytes.fromhex("0280e1000001"), bytes.fromhex("02aabb00002a"), "02aabbfffe00002a"
PAN, SHORT = "781d", "002a"
WATT_HOURS = 987_654_321
GET_SCALE, SCALE = bytes.fromhex("c001c100030100010800ff0300"), bytes.fromhex("c401c10002020fff161e")
GET_ENERGY, ENERGY = bytes.fromhex("c001c200030100010800ff0200"), bytes.fromhex("c401c20006") + WATT_HOURS.to_bytes(4)
DISCONNECT, DONE = bytes.fromhex("c301c30046000060030aff01010f00"), bytes.fromhex("c701c30000")
READING = (GET_SCALE, SCALE, GET_ENERGY, ENERGY)
_INITIATE, _INITIATED = bytes.fromhex("0000065f1f0400007e1f04b0"), bytes.fromhex("0800065f1f0400007c1f04000007")


def key_file(folder, *kinds, meter="", keys=KEYS):
    (path := folder / "keys.csv").write_text(
        "meter,kind,key\n" + "".join(f"{meter},{kind},{keys[kind].hex()}\n" for kind in kinds)
    )
    path.chmod(0o600)
    return path


def _element(tag, value):
    return bytes((tag, len(value))) + value


class Dlms:
    """Each APDU comes with whether the client sends it."""

    def __init__(self, is_ciphered=True, password=None):
        self._is_ciphered, self._password, self.counters = is_ciphered, password, {True: count(100), False: count(500)}

    def _sealed(self, plain, from_client, key):
        if not self._is_ciphered:
            return plain
        head = b"\x30" + next(self.counters[from_client]).to_bytes(4)
        sealed = AESGCM(KEYS[key]).encrypt(TITLES[from_client] + head[1:], plain, head[:1] + KEYS["authentication"])
        offset = 0x20 if plain[0] < 0xC0 else 0x10 if key == "dedicated" else 0x08
        return _element(plain[0] + offset, head + sealed[:-4])

    def _opening(self, from_client, elements, initiate):
        context = _element(0xA1, bytes.fromhex("0607608574050801") + bytes((3 if self._is_ciphered else 1,)))
        information = _element(0xBE, _element(4, self._sealed(initiate, from_client, "encryption")))
        return from_client, _element(0x60 if from_client else 0x61, context + elements + information)

    def session(self, apdus=READING, key="dedicated"):
        mechanism = bytes.fromhex("8a0207808b07608574050802") + (b"\1" if self._password else b"\5")
        secret = _element(0xAC, _element(0x80, self._password or b"challeng"))
        dedicated = b"\1\x10" + KEYS["dedicated"] if self._is_ciphered else b"\0"
        accepted = bytes.fromhex("a203020100a305a103020100")
        yield self._opening(
            True, _element(0xA6, _element(4, TITLES[True])) + mechanism + secret, b"\1" + dedicated + _INITIATE
        )
        yield self._opening(False, accepted + _element(0xA4, _element(4, TITLES[False])), _INITIATED)
        for place, apdu in enumerate(apdus):
            yield place % 2 == 0, self._sealed(apdu, place % 2 == 0, key)


def prime_pdus(apdus, segment_bytes=44, copies=1):
    """The meter registers and connects, and then come the APDUs, under ARQ."""

    def pdu(is_down, kind, payload, lnid=7):
        return build.generic(SNA, is_down, 0, build.packet(kind, 0, lnid, payload))

    reg, con = layouts.REG["1.3.6"].pack(eui48=EUI48), layouts.CON["1.3.6"].pack(arq=1, lcid=256)
    yield from (build.beacon(SNA), pdu(False, "REG", reg, 0x3FFF), pdu(True, "REG", reg), pdu(False, "REG", reg))
    yield pdu(False, "CON", con + layouts.CON_DATA.pack(type=layouts.CONNECTION_432, dlen=13) + SERIAL.encode())
    yield pdu(True, "CON", con + layouts.CON_DATA.pack(type=layouts.CONNECTION_432, dlen=4) + bytes(4))
    pktids = {True: count(), False: count()}
    for is_down, apdu in apdus:
        message = b"\x90\1\1" + apdu
        pieces = [message[start : start + segment_bytes] for start in range(0, len(message), segment_bytes)]
        for place, piece in enumerate(pieces):
            sar = len(pieces) - 1 if not place else (0x80 if place == len(pieces) - 1 else 0x40) | place - 1
            yield from [
                pdu(is_down, 256, layouts.ARQ_FIRST.pack(pktid=next(pktids[is_down]) % 64) + bytes((sar,)) + piece)
            ] * copies


def write_prime(path, pdus, step_s=0.2):
    write_pcap(path, ((START_S + step_s * place, mirrored(pdu)) for place, pdu in enumerate(pdus)))
    return path


def _protected(tek, head, counter, plain):
    """EAP-PSK's channel, under AES-EAX. `head` is the packet's first 22 bytes."""
    start = cmac(tek, bytes(16) + counter.to_bytes(16))
    hidden = Cipher(algorithms.AES(tek), modes.CTR(start)).encryptor().update(plain)
    others = cmac(tek, (1).to_bytes(16) + bytes((head[0] >> 2,)) + head[1:]), cmac(tek, (2).to_bytes(16) + hidden)
    return counter.to_bytes(4) + bytes(a ^ b ^ c for a, b, c in zip(start, *others, strict=True)) + hidden


def _join():
    """The six LBP messages, each with whether the coordinator sends it."""
    rand_s, rand_p, id_s, id_p = bytes(range(16)), bytes(range(32, 48)), b"coordin.", bytes.fromhex(EUI64)
    keys = JoinKeys.derive(KEYS["psk"], rand_p)
    told = b"\xa0\x02\x1d\x02" + bytes.fromhex(SHORT) + b"\x27\x11\0" + KEYS["gmk"] + b"\x2b\1\0"

    def head(number, length):
        return bytes((8 if number % 2 else 4, number // 2)) + length.to_bytes(2) + bytes((0x2F, number << 6)) + rand_s

    third, fourth = head(2, 58 + len(told)), head(3, 48)
    for kind, data in (
        (0x10, b""),
        (0xA0, head(0, 30) + id_s),
        (0x10, head(1, 62) + rand_p + cmac(keys.ak, id_p + id_s + rand_s + rand_p) + id_p),
        (0xA0, third + cmac(keys.ak, id_s + rand_p) + _protected(keys.tek, third, 0, told)),
        (0x10, fourth + _protected(keys.tek, fourth, 1, bytes.fromhex("a00231020000"))),
        (0x90, bytes.fromhex("0c020004")),
    ):
        yield kind != 0x10, bytes((0x40, 2, kind, 0)) + id_p + data


def _datagram(source, destination, is_down, apdu):
    """Compressed IPv6 and UDP between link-local addresses, and DLMS in its wrapper."""
    payload, ports = b"\0\1\0\1\0\1" + len(apdu).to_bytes(2) + apdu, (0xF0B1, 0xF0B0) if is_down else (0xF0B0, 0xF0B1)
    ends = bytes.fromhex("".join(f"fe80{'0' * 12}{PAN}00fffe00{one}" for one in (source, destination)))
    words = int.from_bytes(ends + payload + bytes(len(payload) % 2)) + 17 + sum(ports) + 2 * (8 + len(payload))
    return bytes((0x7E, 0x33, 0xF3, 0x10 if is_down else 1)) + (-words % 0xFFFF or 0xFFFF).to_bytes(2) + payload


def g3_bodies(apdus, is_secured=True, segment_bytes=60):
    """The meter joins, and then come the APDUs. A body lacks its padding and FCS."""
    sequence, counters = count(1), {True: count(0xA0125123), False: count(1)}

    def segments(source, destination, payload, counter=None):
        number = next(sequence)
        if counter is not None:
            header = frames.build("data", PAN, source, destination, number, b"", counter)[frames.SEGMENT.size :]
            nonce = bytes.fromhex(2 * (PAN + source)) + counter.to_bytes(4) + b"\5"
            payload = AESCCM(KEYS["gmk"], 4).encrypt(nonce, payload, header)
        pieces = [payload[start : start + segment_bytes] for start in range(0, len(payload), segment_bytes)]
        for place, piece in enumerate(pieces):
            yield frames.build(
                "data", PAN, source, destination, number, piece, counter, (place, place == len(pieces) - 1)
            )

    for is_down, message in _join():
        yield from segments(*(frames.COORDINATOR, EUI64)[:: 1 if is_down else -1], message)
    for is_down, apdu in apdus:
        ends = (frames.COORDINATOR, SHORT)[:: 1 if is_down else -1]
        yield from segments(*ends, _datagram(*ends, is_down, apdu), next(counters[is_down]) if is_secured else None)


def g3_recording(path, bodies):
    """The samples of these frames and their ACKs, as raw float32 at 250 kS/s."""
    sent = (g3_traffic.Transmission.of(body, SCHEMES["dqpsk"]) for body in bodies)
    blocks = g3.blocks(list(g3_traffic.spaced(g3_traffic.acknowledged(sent))))
    np.concatenate([block.samples for block in blocks]).astype("<f4").tofile(path)
    return path


def dlms_of(records):
    macs = [record["mac"] for record in records if record["kind"] == "frame"]
    holders = [holder for mac in macs for holder in mac.get("packets", [mac])]
    return [dlms for holder in holders if (dlms := holder.get("message", {}).get("dlms"))]
