import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsniff.dsp.coding import bcjr, convolutional, crc, list_viterbi, viterbi
from gridsniff.dsp.coding.pn import pn127


def noisy(bits, sigma, seed=0):
    coded = convolutional.encode(bits)
    return (1 - 2.0 * coded + sigma * np.random.default_rng(seed).standard_normal(len(coded))).astype(np.float32)


def message(count, seed=0):
    return np.pad(np.random.default_rng(seed).integers(0, 2, count, np.uint8), (0, 6))


def plain_viterbi(soft):
    """The kernel's twin, on a trellis built from the generators alone."""
    new = np.arange(64)
    registers = np.stack((new, new | 64))
    masks = [int(f"{generator:07b}"[::-1], 2) for generator in convolutional.GENERATORS]
    signs = [1 - 2 * (np.bitwise_count(registers & mask).astype(int) % 2) for mask in masks]
    metrics, choices = np.where(new, -1e9, 0), []
    for x, y in soft.astype(int).reshape(-1, 2):
        candidates = metrics[registers >> 1] + x * signs[0] + y * signs[1]
        choices.append(candidates.argmax(axis=0))
        metrics = candidates.max(axis=0)
    state, bits = 0, []
    for choice in reversed(choices):
        bits.append(state & 1)
        state = registers[choice[state], state] >> 1
    return bits[::-1]


def test_published_check_values():
    assert crc.crc8(b"123456789") == 0xF4  # CRC-8/SMBUS
    assert crc.crc32(b"123456789") ^ 0xFFFFFFFF == 0x765E7680  # CRC-32/CKSUM
    assert "".join(map(str, pn127(16))) == "0000111011110010"


@given(st.integers(0, 2**32 - 1), st.integers(0, 40))
def test_rewind_undoes_zero_bytes(register, count):
    assert crc.crc32_rewind(crc.crc32(bytes(count), register), count) == register


@pytest.mark.parametrize("sigma", [0.1, 0.9, 3.0])
def test_viterbi_equals_its_twin(sigma):
    soft = viterbi.quantize(noisy(message(1500), sigma))
    assert viterbi.decode(soft).tolist() == plain_viterbi(soft)


@pytest.mark.parametrize("steps", [0, 1, 7, 500, 1001])
def test_viterbi_is_exact_where_its_halves_cannot_be_guessed(steps):
    soft = np.random.default_rng(steps).integers(-9, 9, 2 * steps).astype(np.int8)
    whole, halves = (np.arange(64, dtype=np.int16) for _ in range(2))
    words = np.empty(len(soft) // 2, np.int64)
    assert viterbi._forward_in_halves(halves, soft, words).tolist() == viterbi._forward(whole, soft).tolist()
    assert halves.tolist() == whole.tolist()


def test_viterbi_does_not_overflow_on_saturated_input():
    bits = message(5000)
    assert (viterbi.decode((127 - 254 * convolutional.encode(bits).astype(int)).astype(np.int8)) == bits).all()


def test_viterbi_equals_its_twin_where_margins_are_widest():
    soft = np.random.default_rng(0).choice(np.array([-127, 127], np.int8), 3000)
    soft[1000:2000] = 127 - 254 * convolutional.encode(message(494)).astype(int)
    assert viterbi.decode(soft).tolist() == plain_viterbi(soft)


def test_viterbi_meets_the_textbook_error_rate():
    bits = message(400_000)
    assert 2e-4 < np.mean(viterbi.decode(noisy(bits, 10 ** (-3 / 20))) != bits) < 7e-4  # Eb/N0 3 dB


def test_stream_decoder_equals_block_decoder():
    soft, stream = viterbi.quantize(noisy(message(5000), 0.7)), viterbi.StreamDecoder()
    pieces = [stream.process(soft[start : start + 334], start + 334 >= len(soft)) for start in range(0, len(soft), 334)]
    assert (np.concatenate(pieces) == viterbi.decode(soft)).all()


def test_bcjr_equals_a_sum_over_all_codewords():
    words = np.array(
        [convolutional.encode(np.array([*bits, *[0] * 6], np.uint8)) for bits in itertools.product((0, 1), repeat=8)]
    )
    llrs = np.random.default_rng(1).normal(0, 1.5, words.shape[1])
    weights = np.exp(-words.astype(float) @ llrs)
    expected = np.log(weights @ (1 - words) + 1e-30) - np.log(weights @ words + 1e-30) - llrs
    assert bcjr.extrinsic(llrs) == pytest.approx(np.clip(expected, -12, 12), abs=1e-3)


def test_errors_are_counted_against_the_code():
    bits = message(1001)
    soft = np.rint(3 * noisy(bits, 0.8)).astype(np.int8)
    wrong = (soft != 0) & ((soft < 0) != convolutional.encode(bits))
    assert convolutional.count_errors(soft, np.pad(bits, (6, 0))) == (np.count_nonzero(soft), wrong.sum())
    assert wrong.sum() > 100 and np.count_nonzero(soft) < len(soft)


@pytest.mark.parametrize("count", [1, 20, 300])
def test_the_list_decoder_gives_the_likeliest_words_in_order(count):
    messages = np.array([[*bits, *[0] * 6] for bits in itertools.product((0, 1), repeat=8)], np.uint8)
    llrs = np.random.default_rng(count).normal(0, 3, 28).astype(np.float32)
    scores = np.array([(0.5 - convolutional.encode(one)) @ llrs for one in messages])
    listed = list_viterbi.decode(llrs, count)
    assert len(np.unique(listed, axis=0)) == len(listed) == min(count, len(messages)) and not listed[:, 8:].any()
    assert scores[np.packbits(listed[:, :8])] == pytest.approx(np.sort(scores)[::-1][:count], abs=0.01)
