"""Captures and frames made outside the project."""

import json

import numpy as np
import pytest

from gridsniff.dsp.prime.conventions import USUAL
from gridsniff.dsp.prime.phy import fec, header, transmitter
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim.prime_trials import decode_frames
from gridsniff.hw.captures.reader import open_capture
from tests.support import VECTORS, cli, json_lines, needs_vectors, validate

pytestmark = needs_vectors
PRIME = VECTORS / "prime"
CAPTURES = [f"bench_{name}_500k.txt" for name in ("dbpsk", "dqpsk", "d8psk")] + ["rough_200k.wav"]
CAPTURES += [f"{name}.sigmf-meta" for name in ("iq_200k", "schemes_250k", "subnet13_250k", "subnet14_250k")]
CAPTURES += [
    f"{name}_250k.sigmf-meta" for name in ("modem_running_phase", "modem_other", "type_b", "type_b_other", "collisions")
]


@pytest.mark.parametrize("name", CAPTURES)
def test_every_frame_decodes_once_wherever_blocks_are_cut(name):
    expected = json_lines((PRIME / name).with_suffix(".expected.jsonl").read_text())
    results = []
    for size in (1 << 22, 12288, 997, 61):
        with open_capture(PRIME / name) as capture:
            results.append(decode_frames(capture.blocks(size)))
    assert all(result == results[0] for result in results)
    found = [(f["mpdu"], f"{f['phy']['frame_type']}:{f['phy']['scheme']}".removeprefix("A:")) for f in results[0]]
    assert found == [(f["mpdu"], f["scheme"]) for f in expected]
    assert [f["offset_s"] for f in results[0]] == pytest.approx([f["offset_s"] for f in expected], abs=3e-4)
    assert {f["integrity"] for f in results[0]} == {"unchecked" if name.startswith("bench") else "ok"}


def test_worked_frame_stage_by_stage():
    worked = json.loads((PRIME / "worked_frame.json").read_text())
    pdu, scheme = bytes.fromhex(worked["mpdu"]), SCHEMES[worked["scheme"]]
    head = header.Header.for_pdu(pdu, scheme)
    parts = (fec.header_chain(USUAL), head.payload_chain(USUAL))
    bits = (header.pack(head, USUAL), np.unpackbits(np.frombuffer(pdu[7:].ljust(12, b"\0"), np.uint8)))
    coded = [part.encode(own) for part, own in zip(parts, bits, strict=True)]
    channel_bits = [part.interleave(1 - 2 * own.astype(np.float32)) < 0 for part, own in zip(parts, coded, strict=True)]

    def text(*arrays):
        return "".join(str(int(bit)) for array in arrays for bit in array.ravel())

    assert (text(bits[0]), text(bits[1])) == (worked["header_bits"], worked["payload_bits"])
    assert text(*coded) == worked["coded"]
    assert text(*(own ^ part.scrambler for part, own in zip(parts, coded, strict=True))) == worked["scrambled"]
    assert text(channel_bits[0][:, fec.HEADER_DATA], channel_bits[1]) == worked["interleaved"]
    eighths = np.rint(np.angle(transmitter.frame_points(head, pdu, USUAL)) * 4 / np.pi).astype(int) % 8
    assert list(map(text, eighths)) == worked["carrier_phase_in_eighths_of_a_turn"]


def test_real_frames_verify_with_no_byte_unexplained():
    real = json_lines((PRIME / "real_frames.jsonl").read_text())
    records = json_lines(cli("decode", PRIME / "real_frames.jsonl", "--json").out)
    for frame, record in zip(real, records, strict=True):
        mac = validate(record)["mac"]
        assert (record["mpdu"], record["integrity"], mac["version"]) == (frame["hex"], "ok", frame["version"])
        assert mac.get("packets", [mac])[0]["type"] == frame["kind"]
        assert '"reason"' not in json.dumps(mac) and '"raw"' not in json.dumps(mac)
    data = [packet for record in records for packet in record["mac"].get("packets", ()) if "sar" in packet]
    messages = [packet["message"] for packet in data if "message" in packet]
    assert sum(message["length"] for message in messages) == sum(packet["sar"]["length"] for packet in data)
    joined = [(m["segments"], m["length"], m["dlms"]["service"]) for m in messages if m["segments"] > 1]
    # Each length is 3 bytes of 4-32 header, 2 of tag and length, and the length that the APDU itself states.
    assert joined == [(3, 5 + 0x79, "aare"), (2, 5 + 0x4B, "ded-get-response"), (2, 5 + 0x45, "ded-get-response")]


def test_real_frames_give_the_tree():
    (topology,) = json_lines(cli("decode", PRIME / "real_frames.jsonl", "--tree", "--json").out)
    subnets = {
        subnet["sna"]: {node["address"]: node for node in subnet["nodes"]} for subnet in validate(topology)["subnets"]
    }
    meter = subnets["40:40:22:01:c7:9a"]["105:8309"]
    assert (meter["parent"], meter["level"], meter["serial"]) == ("0:14534", 1, "APAS100040016261")
    assert subnets["00:80:e1:36:d8:60"]["0:10932"]["switch_id"] == 0xA1
    assert {node["serial"] for node in subnets[None].values()} == {
        None,
        "AUX0049000002",
        "AUX0049000001",
        "AUX0000111645",
    }
