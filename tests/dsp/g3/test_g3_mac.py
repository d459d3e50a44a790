import json
from collections import Counter
from itertools import islice

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.analyser import Analyser, HeardFrame
from gridsniff.dsp.g3.mac.topology import Topology
from gridsniff.dsp.sim import g3_traffic as traffic
from tests.support import VECTORS, cli, json_lines, needs_vectors, validate


def hear(*mpdus, headers_only=False, analyser=None):
    analyser = analyser or Analyser(headers_only, 900.0)
    heard = (HeardFrame(mpdu, 0.0, 0.0, None, {}, {}) for mpdu in mpdus)
    return [record.fields for one in heard for record in analyser.hear(one) if record.kind == "frame"]


def data(payload, kind="data", **options):
    return frames.with_fcs(frames.build(kind, "781d", "0002", "0001", 7, payload, **options) + bytes(2))


@needs_vectors
def test_the_real_frame_verifies_with_no_byte_unexplained():
    real = json.loads((path := VECTORS / "g3/real_frame.json").read_text())
    (record,) = json_lines(cli("decode", path, "--signal", "g3", "--json").out)
    mac = validate(record)["mac"]
    assert record["integrity"] == "ok" and "reason" not in mac
    assert all(mac[name] == real[name] for name in ("sequence", "pan", "destination", "source", "padding_bytes"))
    eap = {"code": "response", "identifier": 1, "length": 48, "psk_message": 4}
    assert (mac["segment"]["length"], mac["lbp"]["type"], mac["lbp"]["eap"], mac["content_bytes"]) == (
        60,
        "joining",
        eap,
        42,
    )


@pytest.mark.parametrize(
    ("kind", "payload", "expected"),
    [
        (
            "data",
            "b8000200095003400100",
            {
                "mesh": {"hops_left": 8, "origin": "0002", "final": "0009"},
                "broadcast_sequence": 3,
                "content": "loadng_route_request",
            },
        ),
        (
            "data",
            "c12300077b77",
            {"fragment": {"size": 0x123, "tag": 7, "offset": 0}, "content": "ipv6", "content_bytes": 2},
        ),
        ("beacon", "ffcf00000900", {"beacon": {"coordinator": True, "association_permit": True, "route_cost": 9}}),
        (
            "command",
            "0a9d1f50123456",
            {
                "command": {
                    "name": "tone_map_response",
                    "scheme": "dqpsk",
                    "txres": 1,
                    "txgain": 3,
                    "coherent": 1,
                    "tone_map": 31,
                    "lqi": 80,
                    "gains": [1, 2, 3, 4, 5, 6],
                }
            },
        ),
    ],
)
def test_contents_in_the_clear(kind, payload, expected):
    (frame,) = hear(data(bytes.fromhex(payload), kind))
    assert expected.items() <= frame["mac"].items() and "reason" not in frame["mac"]


def test_segments_join_through_a_repeat_and_not_over_a_loss():
    message = b"\x40\x02\x90\x00" + bytes(range(8))
    parts = [data(message[4 * n : 4 * n + 4], segment=(n, n == 2)) for n in range(3)]
    assert hear(*parts[:2], *parts[1:])[-1]["mac"]["lbp"] == {
        "type": "accepted",
        "transaction": 0,
        "eui64": "0001020304050607",
    }
    assert "message" not in hear(parts[0], parts[2])[-1]["mac"]


def test_headers_only_and_encrypted_payloads():
    plain, secured = data(b"\x7b\x77secret"), data(b"\x40\x02secret", counter=5)
    assert hear(secured)[0]["mac"]["encrypted"] and "content" not in hear(secured)[0]["mac"]
    found = hear(plain, secured, plain[:-1] + b"x", headers_only=True)
    assert b"secret".hex() not in json.dumps(found) and [len(frame["mpdu"]) // 2 for frame in found] == [12, 18, 3]


def test_links_and_their_delivery_equal_the_truth():
    analyser, asked, acks, last = Analyser(False, 900.0), Counter(), Counter(), None
    for one in islice(traffic.spaced(traffic.pan_traffic(40)), 3000):
        analyser.hear(HeardFrame(one.mpdu, one.start_s, one.start_s, None, {"delimiter": one.header.delimiter}, {}))
        if one.header.delimiter == "reply_wanted":
            last = one.mpdu[10:12][::-1].hex(), one.mpdu[8:10][::-1].hex()
            asked[last] += 1
        acks[last] += one.header.is_reply
    (pan,) = analyser.topology.describe()["subnets"]
    assert {(link["from"], link["to"]): (link["asked"], link["acks"]) for link in pan["links"]} == {
        ends: (count, acks[ends]) for ends, count in asked.items()
    }
    assert len(pan["nodes"]) == 41 and max(node["level"] for node in pan["nodes"]) > 1 > min(
        link["delivery"] for link in pan["links"]
    )
    restored = Topology(900.0)
    restored.restore(json.loads(json.dumps(analyser.topology.save())))
    assert restored.describe() == analyser.topology.describe()


@given(
    st.lists(
        st.binary(min_size=1, max_size=40).map(frames.with_fcs)
        | st.builds(data, st.binary(max_size=30), st.sampled_from(frames.TYPES)),
        max_size=8,
    )
)
def test_any_bytes_come_out_as_json(heard):
    found = hear(*heard)
    assert [frame["mpdu"] for frame in json.loads(json.dumps(found))] == [one.hex() for one in heard]
