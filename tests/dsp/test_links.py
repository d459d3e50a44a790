import wave

import numpy as np
import pytest
from PIL import Image
from scipy import signal, special
from scipy.io import wavfile

from gridsniff.daemon.signals.qpsk_image.pictures import read_image
from gridsniff.dsp.blocks.impairments import Impairments, gaussian, over_the_air
from gridsniff.dsp.blocks.pulses import pulse_taps, shaped
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.links import am, bpsk, filter_design, qpsk_image
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.reader import open_capture
from tests.support import VECTORS, cli, json_lines, needs_vectors, validate

IMAGE = np.random.default_rng(0).integers(0, 256, (40, 50, 3), np.uint8)


def heard(chunks, line, band=1 / 8):
    return np.concatenate(list(over_the_air(chunks, 2e6, 2e6, 2e6 * band, line, 0, 1.4e6)))


def decode(decoder, samples, size=1 << 30):
    records = [
        record
        for start in range(0, len(samples), size)
        for record in decoder.feed(SampleBlock(samples[start : start + size], 2e6))
    ]
    return [record for record in records + decoder.flush() if record.kind != "failure"]


def images(samples, size=1 << 30):
    return decode(qpsk_image.QpskImageDecoder(), samples, size)


def theory(ebn0_db):
    return 0.5 * special.erfc(10 ** (ebn0_db / 20))


def test_shaping_equals_a_plain_convolution():
    symbols = gaussian(np.random.default_rng(0), 100, True)
    twin = np.convolve(np.kron(symbols, np.eye(8)[0]), pulse_taps(8, 0.35))
    assert np.concatenate(list(shaped([symbols[:3], symbols[3:]], 8, 0.35))) == pytest.approx(twin, abs=1e-5)


@needs_vectors
def test_the_outside_card_pixel_for_pixel_and_our_waveform_is_theirs(tmp_path):
    path, card = VECTORS / "links/card_2M.sc16q11", read_image(VECTORS / "links/card.png")
    (record,) = json_lines(cli("decode", path, "--signal", "qpsk-image", "--json", "--out", tmp_path / "a.png").out)
    assert (read_image(tmp_path / "a.png") == card).all() and validate(record)["complete"]
    assert (record["mer_db"], record["freq_offset_hz"]) == pytest.approx((20, 1200), abs=0.5)
    with open_capture(path, rate_hz=2e6) as capture:
        theirs = next(capture.blocks(1 << 20)).samples
    ours = np.concatenate(list(qpsk_image.modulate(card)))[:20_000] * np.exp(
        2j * np.pi * 1200 / 2e6 * np.arange(20_000)
    )
    match = np.abs(signal.correlate(theirs, ours, "valid"))
    assert match.max() / np.linalg.norm(ours) / np.linalg.norm(theirs[match.argmax() :][:20_000]) > 0.95


def test_the_reference_size():
    assert sum(map(len, qpsk_image.modulate(np.zeros((594, 1287, 3), np.uint8)))) == 73_390_912


@pytest.mark.parametrize(("offset", "ppm", "mirrored"), [(20e3, 50, False), (-20e3, -50, True), (0, 0, True)])
def test_every_image_in_a_stream_wherever_blocks_are_cut(offset, ppm, mirrored):
    sent = [IMAGE, IMAGE[:1, :1, :1], IMAGE[:, :, :1], IMAGE]
    chunks = [
        chunk for image in sent for chunk in (*qpsk_image.modulate(image), np.zeros(image.size % 777, np.complex64))
    ]
    samples = heard(chunks, Impairments(20, offset_hz=offset, clock_ppm=ppm)) + np.complex64(0.7 - 0.2j)
    found, again = (images(samples.conj() if mirrored else samples, size) for size in (1 << 30, 4099))
    assert [record.fields for record in found] == [record.fields for record in again]
    assert [(record.data.tolist(), record.fields["conjugated"]) for record in found] == [
        (image.tolist(), mirrored) for image in sent
    ]


@pytest.mark.parametrize("follows", ["nothing", "noise", "another image"])
def test_a_cut_image_gives_the_part_received(follows):
    whole = np.concatenate(list(qpsk_image.modulate(IMAGE)))
    rest = {"nothing": whole[:0], "noise": 0 * whole, "another image": whole}[follows]
    first, *others = images(heard([whole[:96_000], rest], Impairments(25)))
    count = round(first.fields["received"] * IMAGE.size)
    assert not first.fields["complete"] and 0.48 < first.fields["received"] < 0.5
    assert (first.data.ravel("F")[:count] == IMAGE.ravel("F")[:count]).all() and not first.data.ravel("F")[count:].any()
    assert [(other.data == IMAGE).all() for other in others] == [True] * (follows == "another image")


def test_qpsk_is_within_half_a_db_of_theory():
    image = np.tile(IMAGE, (8, 8, 1))
    (record,) = images(heard(qpsk_image.modulate(image), Impairments(8.4 + 3.01, offset_hz=15e3, clock_ppm=40)))
    assert theory(8.9) < np.unpackbits(record.data ^ image).mean() < theory(7.9)


@pytest.mark.parametrize("samples_per_symbol", [8, 16])
def test_bpsk_is_within_half_a_db_of_theory(samples_per_symbol):
    chunks, decoder = (
        bpsk.modulate([bpsk.packet_symbols(bpsk.pattern(4000), True)] * 30, samples_per_symbol),
        bpsk.BpskDecoder(),
    )
    decode(decoder, heard(chunks, Impairments(8.4, offset_hz=15e3, clock_ppm=40), 1 / samples_per_symbol))
    tested = decoder.take_metrics()["test_pattern"]
    assert tested["bits"] >= 29 * 32_000 and theory(8.9) < tested["ber"] < theory(7.9)


@pytest.mark.parametrize("carrier", [0.2, -0.31, 0.0])
def test_bpsk_carries_any_bytes(carrier):
    payloads = [b"", b"\0" * 300, bytes(range(256)), b"x"] * 5
    found = decode(
        bpsk.BpskDecoder(), heard(bpsk.modulate(map(bpsk.packet_symbols, payloads), 8, carrier), Impairments(15)), 5003
    )
    assert [(record.fields["payload"], record.fields["integrity"]) for record in found] == [
        (payload.hex(), "ok") for payload in payloads
    ]


def test_noise_gives_nothing():
    noise = gaussian(np.random.default_rng(0), 2_000_000, True)
    assert images(noise) == decode(bpsk.BpskDecoder(), noise) == decode(am.AmDecoder(), noise) == []


@pytest.mark.parametrize(("rate", "carrier"), [(8000, 0.25), (44100, -0.1), (48000, 0.0)])
def test_am_there_and_back(tmp_path, rate, carrier):
    def sound(times):
        return 0.5 * np.sin(2 * np.pi * 440 * times) + 0.4 * np.sin(2 * np.pi * 2500 * times)

    wavfile.write(tmp_path / "in.wav", rate, (32767 * sound(np.arange(rate) / rate)).astype(np.int16))
    cli(
        "generate",
        "--signal",
        "am",
        "--input",
        tmp_path / "in.wav",
        "--carrier",
        carrier,
        "--offset",
        321,
        "--snr",
        50,
        "--out",
        tmp_path / "a",
    )
    shown = json_lines(cli("decode", tmp_path / "a", "--signal", "am", "--json", "--out", tmp_path / "out.wav").out)
    assert validate(shown[-1])["freq_offset_hz"] == pytest.approx(1e6 * carrier + 321, abs=20)
    with wave.open(str(tmp_path / "out.wav")) as result:
        audio = np.frombuffer(result.readframes(47_000), np.int16) / 32768
    assert audio[5000:] == pytest.approx(0.2 * sound(np.arange(47_000) / 48e3)[5000:], abs=0.012)


def test_a_stronger_dc_is_not_taken_for_the_am_carrier():
    assert am.find_carrier(3 + np.exp(2j * np.pi * 0.25 * np.arange(4000)), 1e6) == 250e3


def test_images_as_people_save_them(tmp_path):
    picture, turned = Image.fromarray(IMAGE), Image.Exif()
    turned[0x0112] = 6
    picture.save(tmp_path / "turned.png", exif=turned), picture.save(tmp_path / "turned.jpg", exif=turned)
    (palette := picture.quantize(16)).save(tmp_path / "palette.png")
    Image.fromarray(IMAGE[..., 0].astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(np.dstack((IMAGE, np.tile(np.uint8([255, 0]), (40, 25))))).save(tmp_path / "alpha.png")
    assert (read_image(tmp_path / "turned.png") == np.rot90(IMAGE, -1)).all() and read_image(
        tmp_path / "turned.jpg"
    ).shape == (50, 40, 3)
    assert (read_image(tmp_path / "palette.png") == np.asarray(palette.convert("RGB"))).all()
    assert (read_image(tmp_path / "deep.png") == IMAGE[..., :1]).all()
    alpha = read_image(tmp_path / "alpha.png")
    assert (alpha[:, ::2] == IMAGE[:, ::2]).all() and (alpha[:, 1::2] == 255).all()
    (tmp_path / "cut.png").write_bytes((tmp_path / "turned.png").read_bytes()[:900])
    with pytest.raises(InputError, match="cannot be read as an image"):
        read_image(tmp_path / "cut.png")


def test_several_pngs_and_a_cut_one_is_marked(tmp_path):
    Image.fromarray(IMAGE).save(tmp_path / "in.png")
    cli(
        "generate",
        "--signal",
        "qpsk-image",
        "--input",
        tmp_path / "in.png",
        "--frames",
        2,
        "--out",
        path := tmp_path / "a.sc16q11",
    )
    assert 0.9 < np.abs(np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)).max() / 2048 <= 1.001
    path.write_bytes(path.read_bytes()[:-100_001])
    cli("decode", path, "--signal", "qpsk-image", "--out", tmp_path / "out.png")
    assert (read_image(tmp_path / "out.png") == IMAGE).all() and "Incomplete" in Image.open(
        tmp_path / "out-2.png"
    ).text["Warning"]


@pytest.mark.parametrize("band", [(0, 400e3), (400e3, 700e3)])
def test_filter_design_meets_its_figures_or_says_how(band):
    design = filter_design.design(band, None, 0.5, 60, 6e6, range(32, 129, 16))
    frequencies, response = signal.freqz(design.taps, worN=8192, fs=6e6)
    gain_db = 20 * np.log10(np.abs(response) + 1e-12)
    assert np.ptp(gain_db[(frequencies >= band[0]) & (frequencies <= band[1])]) <= 0.51
    assert gain_db[frequencies >= band[1] + design.transition_hz].max() <= -59.9
    with pytest.raises(InputError, match="widen the transition"):
        filter_design.design(band, 10e3, 0.5, 60, 6e6, range(32, 129, 16))
