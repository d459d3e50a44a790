import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsniff.dsp.coding.crc import crc32
from gridsniff.dsp.prime.mac import build, layouts
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.prime.mac.layouts import V13, V14
from gridsniff.dsp.prime.mac.topology import Topology
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet

SNA, OTHER = bytes.fromhex("0080e136d860"), bytes.fromhex("020000000099")
AARQ = bytes.fromhex("900101" + "6036a1090607608574050801018a0207808b0760857405080201ac0a8008") + b"hunter22"


class Listener:
    def __init__(self, known=(SNA,), headers_only=False):
        self.analyser = Analyser([sna.hex() for sna in known], headers_only, 10.0, None)
        self.now_s, self.events = 0.0, []

    def hear(self, *pdus, step_s=0.05, snr_db=None, clear=True):
        records = []
        for pdu in pdus:
            self.now_s += step_s
            records += self.analyser.hear(
                HeardPdu(pdu, self.now_s, self.now_s, None, None, {"snr_db": snr_db}, clear=clear)
            )
        self.events += [record.fields for record in records if record.kind == "event"]
        return [record.fields for record in records if record.kind == "frame"]

    def packets(self, *pdus):
        return [packet for frame in self.hear(*pdus) for packet in frame["mac"]["packets"]]

    def nodes(self):
        return {node["address"]: node for node in self.analyser.topology.describe()["subnets"][0]["nodes"]}


def pdu(kind, payload, version=V13, sna=SNA, down=False, lnid=5, **flags):
    return build.generic(sna, down, 0, build.packet(kind, 0, lnid, payload, version, **flags))


def segments(message, first_id=0, size=10, arq=True):
    pieces = [message[start : start + size] for start in range(0, len(message), size)]
    sar = [len(pieces) - 1] + [(0x80 if n == len(pieces) - 2 else 0x40) | n for n in range(len(pieces) - 1)]
    return [
        pdu(256, bytes([(first_id + n) % 64] * arq + [sar[n]]) + piece, V14, arq=arq) for n, piece in enumerate(pieces)
    ]


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


def test_the_contracts_example():
    (frame,) = Listener().hear(bytes.fromhex("0040600607a3bf54033c01a3486a74a8"))
    assert frame["integrity"] == "ok"
    assert {
        "type": "generic",
        "version": V13,
        "sna": "00:80:e1:36:d8:60",
        "level": 0,
        "direction": "down",
    }.items() <= frame["mac"].items()
    assert {"type": "ALV", "sid": 163, "lnid": 12245}.items() <= frame["mac"]["packets"][0].items()


def test_integrity():
    good = pdu("ALV", bytes(3))
    wrong_hcs = flipped(good, 2)[:-4]
    heard = [
        good,
        flipped(good, 10),
        wrong_hcs + crc32(SNA + wrong_hcs).to_bytes(4),
        flipped(build.beacon(SNA), 9),
        bytes(4) + b"a tester's text",
    ]
    heard += [
        build.promotion_needed(SNA, OTHER),
        flipped(build.promotion_needed(SNA, OTHER), 8),
        build.beacon(SNA, version=V14),
    ]
    frames = Listener().hear(*heard)
    assert [frame["integrity"] for frame in frames] == ["ok", "bad", "bad", "bad", "unchecked", "ok", "bad", "ok"]
    assert frames[4]["mac"] is None and frames[7]["mac"]["version"] == V14


def test_neighbouring_subnets_verify_each_by_its_own_frames():
    listener = Listener(known=())
    frames = listener.hear(*(pdu("ALV", bytes([n, 0, 255]), sna=sna) for n in range(2) for sna in (SNA, OTHER)))
    assert [(frame["integrity"], frame["mac"]["sna"]) for frame in frames] == [("ok", None)] * 4
    assert frames[0]["mac"]["subnet"] == frames[2]["mac"]["subnet"] != frames[1]["mac"]["subnet"]
    listener.hear(build.beacon(OTHER))
    assert {subnet["sna"] for subnet in listener.analyser.topology.describe()["subnets"]} == {None, OTHER.hex(":")}


def test_repeats_and_shared_errors_vouch_for_nothing():
    damaged = [flipped(pdu("ALV", bytes([n, 0, 255])), 10) for n in range(3)]
    for known, heard, clear, verdict in (
        ((), damaged[:1] * 5, True, "unchecked"),
        ((), damaged, False, "unchecked"),
        ((SNA,), damaged, True, "bad"),
    ):
        listener = Listener(known)
        frames = listener.hear(*heard, clear=clear) + [record.fields for record in listener.analyser.flush()]
        assert [frame["integrity"] for frame in frames] == [verdict] * len(heard)


def test_several_packets_and_bytes_that_stay_raw():
    packets = [("PRM", b"\x85"), ("MUL", b"\x01\x02"), ("BSI", b"\x01"), ("BSI", b"\x01\x02\x03")]
    found = Listener().packets(
        build.generic(SNA, True, 0, b"".join(build.packet(kind, 0, 5, data) for kind, data in packets))
    )
    assert found[0]["fields"] == {"r": 1, "n": 0, "snr": 5}
    assert [(packet["raw"], "reason" in packet) for packet in found[1:]] == [("0102", True), ("01", True), ("03", True)]


def test_keys_and_passwords_are_in_no_decoded_field():
    key = b"\xab" * 32
    reg = layouts.REG[V13].pack(spc=1, eui48=OTHER) + key
    heard = [pdu("REG", reg), pdu("REG", reg[:-1]), pdu("SEC", key + b"\0"), *segments(AARQ, size=99)]
    shown = json.dumps([frame["mac"] for frame in Listener().hear(*heard)])
    assert '"aarq"' in shown and '"key_bytes": 32' in shown
    assert "abab" not in shown and "hunter" not in shown and b"hunter".hex() not in shown
    damaged = [flipped(one, len(one) - 1) for one in heard]
    whole = json.dumps(Listener(headers_only=True).hear(*heard, *damaged, b"\x3f" + AARQ))
    assert "abab" not in whole and b"hunter".hex() not in whole and '"aarq"' in whole


def test_headers_only_leaves_control_frames_whole():
    (frame,) = Listener(headers_only=True).hear(pdu("ALV", bytes(3)))
    assert frame["mpdu"] == pdu("ALV", bytes(3)).hex() and "withheld_bytes" not in frame


@pytest.mark.parametrize(
    ("order", "whole"), [((0, 1, 2, 3), 1), ((0, 1, 1, 0, 2, 3, 3), 1), ((1, 3, 0, 2), 1), ((0, 1, 3), 0)]
)
def test_reassembly_through_repeats_and_losses(order, whole):
    parts = segments(AARQ, first_id=62, size=11)
    messages = [packet["message"] for packet in Listener().packets(*(parts[n] for n in order)) if "message" in packet]
    assert [(m["length"], m["dlms"]["service"]) for m in messages] == [(len(AARQ), "aarq")] * whole


@pytest.mark.parametrize("arq", [True, False])
def test_segments_of_different_messages_never_join(arq):
    first, second = segments(AARQ, 0, 11, arq), segments(AARQ[:5] + bytes(36), 4, 11, arq)
    assert not any("message" in packet for packet in Listener().packets(*first[:2], *second[1:]))


def test_the_same_poll_is_reported_as_ids_come_round():
    heard = [part for n in range(100) for part in segments(AARQ, 4 * n, 11)]
    packets = Listener().packets(*heard)
    assert sum("message" in packet for packet in packets) == 100
    assert not any(packet["arq"]["retransmission"] for packet in packets)


@pytest.mark.parametrize("arq", [b"", b"\x81\x05"])
def test_a_1_3_6_connection_opened_before_listening(arq):
    (packet,) = Listener().packets(pdu(256, arq + bytes.fromhex("00" + "900101" + "c001c100030100010800ff0200")))
    assert packet["message"]["dlms"] == {
        "service": "get-request",
        "ciphered": False,
        "class_id": 3,
        "obis": "1-0:1.8.0.255",
        "name": "active energy import",
        "attribute": 2,
        "invoke_id": 1,
    }


@pytest.mark.parametrize(("seed", "version"), [(0, V13), (1, V14)])
def test_the_model_of_500_meters_equals_the_truth(seed, version):
    subnet, listener, departures = SimulatedSubnet(500, 4, seed, version=version), Listener(known=()), 0
    for step in range(4000):
        before = len(subnet.registered)
        for sent, sender in [*subnet.beacons(step), *subnet.exchange()]:
            listener.hear(sent, snr_db=round(20 + sender.gain_db, 1))
        departures += max(0, before - len(subnet.registered))
    assert len(subnet.registered) > 450 and departures > 50 and max(meter.level for meter in subnet.registered) == 3
    truth = {
        meter.address: (
            meter.parent.address,
            meter.level,
            meter.switch_id,
            meter.eui48.hex(":"),
            meter.serial,
            round(20 + meter.gain_db, 1),
            layouts.KEEPALIVE_S[version][meter.keepalive],
        )
        for meter in subnet.registered
    }
    keys = ("parent", "level", "switch_id", "eui48", "serial", "snr_db", "keepalive_time_s")
    assert {
        address: tuple(node[key] for key in keys) for address, node in listener.nodes().items() if address != "0:0"
    } == truth
    assert sum(event["event"] == "node_left" for event in listener.events) == departures
    assert sum(event["event"] == "node_joined" for event in listener.events) == departures + len(truth)
    restored = Topology(Listener(known=()).analyser.subnets, 900.0)
    restored.restore(json.loads(json.dumps(listener.analyser.topology.save())))
    assert restored.describe() == listener.analyser.topology.describe()


def test_beacon_loss_keepalive_gaps_retransmissions_fading_and_silence():
    listener, alive = Listener(), pdu("ALV", b"\0\0\xff")
    for frame in (*range(10), *range(50, 60)):
        listener.now_s = frame * 0.61824
        listener.hear(build.beacon(SNA, seq=frame % 32))
    listener.hear(*[alive] * 40, step_s=30, snr_db=20)
    listener.hear(alive, step_s=70, snr_db=5)
    listener.hear(*segments(AARQ, size=14), segments(AARQ, size=14)[2], snr_db=5)
    nodes = listener.nodes()
    assert nodes["0:0"]["beacon_loss"] == pytest.approx(40 / 60, abs=1e-3)
    assert (nodes["0:5"]["longest_keepalive_gap_s"], nodes["0:5"]["retransmission_rate"]) == (70, 0.25)
    assert nodes["0:5"]["snr_trend_db"] < -4
    listener.hear(*[build.beacon(SNA)] * 500, alive, step_s=20)
    assert [event["event"] for event in listener.events if event["address"] == "0:5"] == [
        "node_found",
        "node_silent",
        "node_returned",
    ]


def fields_14(kind, payload, **options):
    (frame,) = Listener().hear(build.beacon(SNA, version=V14), pdu(kind, bytes.fromhex(payload), V14, **options))[1:]
    assert frame["mac"]["version"] == V14 and "reason" not in json.dumps(frame["mac"])
    return frame["mac"]["packets"][0]


@pytest.mark.parametrize(
    ("kind", "payload", "down", "expected"),
    [
        ("REG", "1000" + OTHER.hex() + "00" + "00000102", False, {"spc": 1, "cnt": 258}),
        ("REG", "1005" + OTHER.hex() + "00" + "00000102" + "ab" * 48, True, {"cnt": 258, "key_bytes": 48, "time": 5}),
        ("ALV", "a40307", False, {"rxcnt": 5, "txcnt": 1, "time": 3, "ssid": 7}),
        (
            "ALV",
            "820020" + "11",
            False,
            {"time": 2, "tx_seq": 1, "rx_enc": 0, "hops": [{"v_ld": 0, "rep_d": 1, "v_lu": 0, "rep_u": 1}]},
        ),
        ("ALV", "0495", False, {"r": 0, "rx_enc": 4, "rx_snr": 9, "rx_pow": 5}),
        (
            "PRO",
            "0509" + "4e0d81",
            True,
            {"bcn_pos": 5, "nsid": 9, "rq": 2, "time": 3, "seq": 16, "frq": 3, "mod": 1, "ack": 1, "swc_arq": 1},
        ),
        ("PRO", "00ff000000" + OTHER.hex() + "07", False, {"nsid": 255, "pna": OTHER.hex(":"), "cost": 7}),
        (
            "CFP",
            "4701" + "0a03" + "4009",
            True,
            {"dir": 1, "seq": 3, "lcid": 257, "len": 5, "pos": 3, "type": 1, "lnid": 9},
        ),
        ("MUL", "c103" + "0602beef", False, {"n": 1, "ae": 1, "lcid": 259, "type": 6, "data": "beef"}),
        ("SEC", "d0" + "ab" * 48, True, {"key": 3, "update_key": 1, "key_bytes": 48}),
        ("SEC", "40", False, {"key": 1}),
    ],
)
def test_1_4_control_packets(kind, payload, down, expected):
    packet = fields_14(kind, payload, down=down)
    assert expected.items() <= packet["fields"].items() and "abab" not in json.dumps(packet)


def test_1_4_subheaders_and_the_tag():
    plain = fields_14("PRM", "1800000009" + "0102" + "28fffffffe" + "85", psh=1, tref=1)
    assert plain["security"] == {"enc": 0, "key": 1, "lnid_p": 1, "cnt": 9, "lnid": 258}
    assert (plain["time_reference"], plain["fields"]["snr"]) == ({"seq": 5, "time": -2}, 5)
    secret = fields_14(256, "8000000001" + "0080000000" + "05" + "00900101c001", psh=1, tref=1, arq=1)
    assert (secret["encrypted"], secret["time_reference"]["time"], secret["arq"]["pktid"]) == (True, None, 5)
    assert "sar" not in secret and "fields" not in fields_14("REG", "8000000001" + "80" * 9, psh=1)


def test_a_1_4_switch_is_promoted_refused_and_demoted():
    listener, roles = Listener(), []
    for ack, n in ((0, 0), (1, 1), (0, 0), (1, 0), (0, 1), (1, 0), (0, 0), (1, 0)):
        listener.hear(pdu("ALV", b"\0", V14), pdu("PRO", layouts.PRO_14.pack(ack=ack, n=n, nsid=9), V14, down=not ack))
        roles.append(listener.nodes()["0:5"]["switch_id"])
    assert roles == [None, None, None, 9, None, None, None, 9]


@pytest.mark.parametrize(("version", "time", "patience_s"), [(V13, 1, 128), (V14, 0, 256), (V14, 7, 65536)])
def test_silence_is_judged_by_the_meters_own_time(version, time, patience_s):
    listener = Listener()
    listener.hear(pdu("REG", layouts.REG[version].pack(time=time, eui48=OTHER), version, down=True))
    for step_s, state in ((patience_s - 15, "active"), (30, "silent")):
        listener.hear(build.beacon(SNA, version=version), step_s=step_s)
        assert listener.nodes()["0:5"]["state"] == state


def test_the_model_stays_bounded():
    listener = Listener()
    listener.hear(*(pdu("ALV", bytes(3), down=True, lnid=lnid) for lnid in range(1, 6000)))
    assert len(listener.nodes()) == 4097
    listener.hear(*(build.beacon(random.Random(n).randbytes(6)) for n in range(300)))
    assert len(listener.analyser.topology.describe()["subnets"]) == 8 and len(listener.analyser.subnets.known) <= 65


packets = st.builds(
    build.packet,
    st.sampled_from([*layouts.CONTROL_NAMES.values(), 256]),
    st.integers(0, 3),
    st.integers(0, 3),
    st.binary(max_size=14),
    st.sampled_from([V13, V14]),
)
pdus = st.binary(max_size=40) | st.builds(
    build.generic, st.just(SNA), st.booleans(), st.integers(0, 3), st.lists(packets, max_size=3).map(b"".join)
)


@given(st.lists(pdus, max_size=25))
def test_any_bytes_come_out_once_in_order_as_json(heard):
    listener = Listener()
    frames = listener.hear(*heard) + [record.fields for record in listener.analyser.flush() if record.kind == "frame"]
    assert [frame["mpdu"] for frame in frames] == [one.hex() for one in heard]
    json.dumps([frames, listener.analyser.topology.describe()], allow_nan=False)
