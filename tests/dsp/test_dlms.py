"""DLMS and G3's ciphers, against the published vectors and real conversations."""

import json
import random

import pytest

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.dlms.axdr import read_data
from gridsniff.dsp.dlms.ciphering import Ciphered, answers_challenge
from gridsniff.dsp.dlms.conversation import Conversations
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.messages import Messages
from gridsniff.dsp.g3.mac.security import JoinKeys, cmac, open_eax
from gridsniff.dsp.keys import Keyring
from tests.support import VECTORS, json_lines, needs_vectors, secured

unhex = bytes.fromhex


def vector(name):
    return json.loads((VECTORS / "keys" / f"{name}.json").read_text())


def keyring(**keys):
    return Keyring(("", kind, key) for kind, key in keys.items())


def read(apdus, keys=None):
    """The client and the meter take turns, unless each APDU says who sends it."""
    talk = Conversations(keys)
    sent = [one if isinstance(one, tuple) else (n % 2 == 0, unhex(one)) for n, one in enumerate(apdus)]
    return [talk.read(apdu, "meter", 1, from_client, 0.0) for from_client, apdu in sent]


@pytest.mark.parametrize(
    ("data", "value"),
    [
        ("00", None),
        ("0301", True),
        ("040ba5e0", "10100101111"),
        ("05fffffffe", -2),
        ("06fffffffe", 2**32 - 2),
        ("0902abcd", "abcd"),
        ("0a03411b42", "A.B"),
        ("0c02c3b1", "ñ"),
        ("0d42", 42),
        ("0f80", -128),
        ("108000", -32768),
        ("11ff", 255),
        ("12ffff", 65535),
        ("14ffffffffffffffff", -1),
        ("15ffffffffffffffff", 2**64 - 1),
        ("161e", 30),
        ("173dcccccd", 0.1),
        ("177fc00000", None),
        ("184004000000000000", 2.5),
        ("1907ea0301070a1e0500ffc400", "2026-03-01T10:30:05+01:00"),
        ("090c07ea0301070a1e05ff800000", "2026-03-01T10:30:05"),
        ("19ffff0301ff0a1e05ff800000", "ffff0301ff0a1e05ff800000"),
        ("1a07ea030107", "2026-03-01"),
        ("1b0a1e0532", "10:30:05.500"),
        ("010202021101000100", [[1, None], []]),
        ("130202111206010002030004", [[1, 2], [3, 4]]),
    ],
)
def test_each_data_type(data, value):
    cursor = Cursor(unhex(data))
    assert read_data(cursor) == value and not cursor.left


@pytest.mark.parametrize("data", ["0201" * 100 + "00", "0184ffffffff00", "1301ffff01ffff0000", "0985", "07"])
def test_depth_and_size_are_limited(data):
    with pytest.raises(Malformed):
        read_data(Cursor(unhex(data)))


def test_a_response_has_its_requests_object_with_scale_unit_and_name():
    *_, answer = read([apdu.hex() for apdu in secured.READING])
    assert (answer["class_id"], answer["obis"], answer["attribute"]) == (3, "1-0:1.8.0.255", 2)
    assert (answer["value"], answer["scaled_value"], answer["unit"]) == (987654321, 98765432.1, "Wh")
    assert "energy" in answer["name"]


def test_a_response_to_an_unheard_request_takes_no_object():
    asked, other = (True, secured.GET_ENERGY), (False, unhex("c401c2001107"))
    assert "obis" not in read([asked, (False, secured.ENERGY), other])[-1]
    assert "obis" not in read([asked, (False, secured.SCALE)])[-1]


def test_errors_and_refusals_are_named():
    assert read([secured.GET_ENERGY.hex(), "c401c20103"])[1]["result"] == "read-write-denied"
    (refusal,) = read([(False, unhex("6117a109060760857405080101a203020101a305a10302010d"))])
    assert (refusal["result"], refusal["diagnostic"]) == ("rejected-permanent", "authentication-failure")
    assert read(["99"]) == [None]


def test_general_blocks_are_joined_and_a_missed_one_gives_no_value():
    first, last = (
        (False, unhex("e0010001000004") + secured.ENERGY[:4]),
        (False, unhex("e0810002000005") + secured.ENERGY[4:]),
    )
    assert read([(True, secured.GET_ENERGY), first, first, last])[-1]["value"] == secured.WATT_HOURS
    assert read([(True, secured.GET_ENERGY), last])[-1]["reason"] == "an earlier block was not heard"


@pytest.mark.parametrize("tag", [46, 54, 56, 65, 69, 70, 72, 76, 77, 78, 86, 88])
def test_every_ciphered_tag_is_named(tag):
    (found,) = read([f"{tag:02x}06200000000100"])
    assert found["ciphered"] and found["service"][:4] == ("glo-" if tag < 64 else "ded-")


def real_apdus():
    return [line["apdu"] for line in json_lines((VECTORS / "dlms/real_apdus.jsonl").read_text())]


@needs_vectors
def test_real_conversations_are_read_to_their_last_byte():
    found = read(real_apdus())
    assert [one.get("reason") for one in found] == [None] * len(found)
    assert found[3]["objects"][3]["obis"] == "1-1:21.25.0.255" and found[3]["value"][2] == 0x4D
    assert len(found[11]["value"]) == 11 and found[11]["obis"] == "1-0:99.1.0.255"
    assert [len(one["value"]) for one in found if one.get("last_block")] == [22] * 3


def test_fuzzing_gives_fields_that_json_can_hold():
    chance, keys = random.Random(1), keyring(**secured.KEYS)
    seeds = [apdu for talk in (secured.Dlms(), secured.Dlms(False)) for _, apdu in talk.session()]
    seeds += [
        secured.DISCONNECT,
        unhex("c402c20100000001000411" + "05"),
        *map(unhex, real_apdus() if VECTORS.is_dir() else ()),
    ]
    talk, explained = Conversations(keys), 0
    for _ in range(20_000):
        data = bytearray(chance.choice(seeds)[: chance.choice((2000, chance.randint(1, 60)))])
        for _ in range(chance.randint(0, 3)):
            data[chance.randrange(min(len(data), 60))] = chance.choice(
                (0, 1, 2, 19, 0x81, 0xE0, 0xFF, chance.randrange(256))
            )
        found = talk.read(bytes(data), chance.randrange(2), 1, chance.random() < 0.5, 0.0)
        explained += "reason" in json.loads(json.dumps(found or {}, allow_nan=False))
    assert 5000 < explained < 18_000


@needs_vectors
def test_the_ciphered_vectors():
    known = vector("dlms_ciphered")
    key, authentication = unhex(known["encryption_key"]), unhex(known["authentication_key"])
    for case in known["published"] + known["computed"]:
        apdu, title = unhex(case["apdu"]), unhex(case["system_title"])
        ciphered = Ciphered.read(apdu if apdu[0] == 0xDB else apdu[case["security_header_at"] - 2 :])
        own = unhex(case.get("key", key.hex()))
        plain = ciphered.checked(own, title, authentication) if ciphered.tag else ciphered.unchecked(own, title)
        assert plain.hex() == case["plaintext"]
        assert not ciphered.tag or ciphered.checked(own, title, key) is None
    for case in known["hls_gmac"]:
        parts = [unhex(case[name]) for name in ("answer", "challenge", "system_title")]
        assert answers_challenge(*parts, key, authentication) and not answers_challenge(*parts, key, key)
    aarq, *gets = (known["published"][place]["apdu"] for place in (3, 0, 1, 2))
    found = read(
        [(True, unhex(apdu)) for apdu in (aarq, *gets)], keyring(encryption=key, authentication=authentication)
    )
    assert found[0]["has_dedicated_key"] and [one["obis"] for one in found[1:]] == ["0-0:1.0.0.255"] * 3


@pytest.mark.parametrize(
    ("keys", "skipped", "key", "why"),
    [
        ({"psk": bytes(16)}, 0, "encryption", "no_key"),
        (secured.KEYS | {"encryption": bytes(16)}, 0, "encryption", "wrong_key"),
        (secured.KEYS | {"authentication": bytes(16)}, 0, "encryption", "wrong_key"),
        ({"encryption": bytes(16)}, 0, "encryption", "wrong_key"),
        (secured.KEYS, 2, "encryption", "no_system_title"),
        (secured.KEYS, 1, "dedicated", "no_dedicated_key"),
    ],
)
def test_a_wrong_or_missing_key_is_a_reason_and_never_a_value(keys, skipped, key, why):
    found = read(list(secured.Dlms().session(key=key))[skipped:], keyring(**keys))[-4:]
    assert [one["undeciphered"] for one in found] == [why] * 4 and not any("value" in one for one in found)


def followed(mpdus, keys):
    messages, found = Messages(keys), []
    for mpdu in mpdus:
        frame = frames.dissect(mpdu)
        found.append((frame.mac, messages.follow(mpdu, frame, frame.mac, 0.0)))
    return found


@needs_vectors
def test_the_published_join_hands_out_the_key_of_the_ciphered_frames():
    join, g3 = vector("eap_psk"), vector("g3_keys")
    psk, rand_s, rand_p, id_s, id_p = (unhex(join[name]) for name in ("psk", "rand_s", "rand_p", "id_s", "id_p"))
    keys = JoinKeys.derive(psk, rand_p)
    assert [key.hex() for key in keys] == [join["ak"], join["kdk"], join["tek"]]
    assert cmac(keys.ak, id_p + id_s + rand_s + rand_p).hex() == join["mac_p"]
    real = g3["real_frame"]
    assert (
        open_eax(*(unhex(real[name]) for name in ("key", "nonce", "aad", "tag", "ciphertext"))).hex()
        == real["plaintext"]
    )
    mpdus = [
        frames.with_fcs(frames.build("data", "781d", "0000", join["eui64"], number, unhex(one["msdu"])))
        for number, one in enumerate(join["messages"])
    ]
    found = followed(mpdus + [unhex(one) for case in g3["mac_ccm"][1:] for one in case["frames"]], keyring(psk=psk))
    assert found[3][0]["lbp"]["parameters"] == {"short_address": "00ed", "gmk_index": 0, "activated_index": 0}
    assert found[4][0]["lbp"]["parameters"] == {"result": 0}
    for mac, content in (found[6], found[8]):
        assert content.plain.hex() == g3["mac_ccm"][1]["plaintext"]
        assert (mac["ipv6"]["destination"], mac["udp"]["destination_port"]) == ("fe80::781d:ff:fe00:ed", 61616)
        assert mac["message"]["dlms"]["service"] == "glo-get-request"


@needs_vectors
def test_the_standards_ciphered_frame():
    case = vector("g3_keys")["mac_ccm"][0]
    ((mac, content),) = followed([unhex(case["frames"][0])], keyring(gmk=unhex(case["key"])))
    assert content.plain.hex() == case["plaintext"] and mac["security"]["counter"] == 0xA0125123
    ((mac, content),) = followed([unhex(case["frames"][0])], keyring(gmk=bytes(16)))
    assert content is None and mac["undeciphered"] == "wrong_key"
