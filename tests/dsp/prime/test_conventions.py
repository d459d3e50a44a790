import json
import random
from dataclasses import replace
from itertools import product

import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.conventions import BY_FRAME_TYPE, CHOICES, USUAL, Conventions
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, SCHEMES
from gridsniff.dsp.sim.prime_traffic import Transmission
from gridsniff.dsp.sim.prime_trials import trial_traffic
from tests.support import lines

OTHER = Conventions(chirp="down", header_crc="from_ones", interleaver="reversed")


def heard(sent, decoder=None, snr_db=25, **options):
    decoder = decoder or PrimeDecoder(hold_s=1.0)
    blocks = lines.blocks(sent, impairments=Impairments(snr_db), **options)
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    frames = [r.fields["mpdu"] for r in records if r.kind == "frame" and r.fields["integrity"] == "ok"]
    events = [r.fields for r in records if r.fields.get("event", "").startswith("conventions")]
    return frames, events, decoder


def pdus(sent):
    return [one.pdu.hex() for one in sent]


def test_every_type_a_set_is_found_and_loses_no_frame():
    sent, names = trial_traffic([SCHEMES["dqpsk_cc"], SCHEMES["d8psk"]], 4, 40, 0, turn=None), BY_FRAME_TYPE["A"]
    for values in product(*(CHOICES[name] for name in names)):
        chosen = dict(zip(names, values, strict=True))
        frames, events, decoder = heard(sent, conventions=Conventions(**chosen))
        assert frames == pdus(sent)
        assert [found["values"] for found in decoder.conventions.describe()] == [chosen]
        assert [event["values"] for event in events] == [chosen] * (Conventions(**chosen) != USUAL)


def test_a_seeded_sweep_of_type_b_sets():
    chance = random.Random(0)
    for seed in range(60):
        conventions = Conventions(**{name: chance.choice(values) for name, values in CHOICES.items()})
        schemes = [*chance.sample(list(SCHEMES.values()), 2), ALL_SCHEMES["dbpsk_robust"], ALL_SCHEMES["dqpsk_robust"]]
        sent = trial_traffic(schemes, 4, 20, seed, chance.choice(("B", "BC")), chance.random())
        frames, _, decoder = heard(sent, conventions=conventions)
        assert frames == pdus(sent) and len(decoder.conventions.describe()) == 1, conventions


def test_a_weak_line_is_learnt_too():
    sent = trial_traffic([ALL_SCHEMES["dbpsk_robust"]], 12, 20, 0)
    frames, events, _ = heard(sent, snr_db=-1.5, conventions=Conventions(shift="-3", header_crc="inverted"))
    assert len(frames) >= 11 and [event["changed"] for event in events] == [["header_crc", "shift"]]


def test_two_makes_share_a_line_and_one_that_leaves_is_let_go():
    sent = lines.frames(50, [SCHEMES["dbpsk_cc"]], 20)
    sent = [replace(one, conventions=OTHER if n % 2 and n < 20 else USUAL) for n, one in enumerate(sent)]
    frames, events, decoder = heard(sent)
    assert frames == pdus(sent)
    assert [event["event"] for event in events] == ["conventions_adopted", "conventions_dropped"]
    assert [found["changed"] for found in decoder.conventions.describe()] == [[]]


def test_a_testers_text_is_delivered_and_adopts_nothing():
    sent = [Transmission(0.01, bytes(4) + b"a tester's text", SCHEMES["dbpsk"])]
    decoder = PrimeDecoder()
    (block,) = lines.blocks(sent, conventions=OTHER)
    (frame,) = decoder.feed(block) + decoder.flush()
    assert (frame.fields["mpdu"], frame.fields["integrity"]) == (sent[0].pdu.hex(), "unchecked")
    assert decoder.conventions.describe() == []


@pytest.mark.parametrize(("name", "value"), [("chirp", "up"), ("header_crc", "msb_first"), ("interleaver", "forward")])
def test_a_setting_overrides_the_search_and_what_was_saved(name, value):
    sent = lines.frames(4, length=30)
    saved = json.loads(json.dumps(heard(sent, conventions=OTHER)[2].conventions.save()))
    for setting, expected in ((value, []), (getattr(OTHER, name), pdus(sent))):
        decoder = PrimeDecoder(conventions={name: setting})
        decoder.conventions.restore(saved)
        assert heard(sent, decoder, conventions=OTHER)[:2] == (expected, [])


@pytest.mark.parametrize(
    "state", [{}, {"version": 2}, {"version": 1, "sets": [{"frame_type": "A", "values": {"chirp": "x"}}]}]
)
def test_a_damaged_state_is_refused(state):
    with pytest.raises(InputError):
        PrimeDecoder().conventions.restore(state)
