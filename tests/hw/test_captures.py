import io
import json
import tarfile

import numpy as np
import pytest
import sigmf
from scipy.io import wavfile

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.captures.reader import open_capture
from gridsniff.hw.captures.writer import open_writer

VOLTS = np.round(0.8 * np.sin(np.arange(300) * 1.1), 3).astype(np.float32)
IQ = (VOLTS + 1j * VOLTS[::-1]).astype(np.complex64)


def read(path, **options):
    with open_capture(path, **options) as capture:
        return np.concatenate([block.samples for block in capture.blocks(64)]), capture


def rows(form, time_scale=1.0, volts_scale=1.0):
    return "".join(
        form.format(n=n, t=(n - 50) * 4e-6 * time_scale, v=v * volts_scale) + "\n" for n, v in enumerate(VOLTS.tolist())
    )


PLAIN = "time,volts\n" + rows("{t:.6f},{v:.3f}")
LINE = ", ".join(f"{v:.3f}" for v in VOLTS)
TABLES = {
    "plain": PLAIN.encode(),
    "no header": rows("{t:.6e},{v:.3f}").encode(),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "quoted decimal commas": ('"t","v"\n' + rows('"{t:.6f}"|"{v:.3f}"').replace(".", ",").replace("|", ",")).encode(),
    "title, empty rows and CRLF": ("Feeder 7, 2026\n\n" + PLAIN.replace("\n", "\n,\n", 5) + "\n\n")
    .replace("\n", "\r\n")
    .encode(),
    "microseconds in a code page": ("Time (µs);CH1 (mV)\n" + rows("{t:.0f};{v:.0f}", 1e6, 1e3)).encode("cp1252"),
    "units on their own row": ("Time,Channel A\n(ms),(V)\n\n" + rows("{t:.3f},{v:.3f}", 1e3)).encode(),
    "an index, then volts, then time": (",V,TIME\n" + rows("{n},{v:.3f},{t:.6f}")).encode(),
    "an increment in the header": (
        "X,CH1,Start,Increment,\nSequence,Volt,-2e-4,4e-6\n" + rows("{n},{v:.3f},")
    ).encode(),
    "settings beside the data": rows(",,,{t:.6f},{v:.3f},").replace(",,,", "Record Length,300,,", 1).encode(),
    "units in the cells": ("t,v\n" + rows("{t:.0f} µs,{v:.3f} V", 1e6)).encode(),
    "spaces": rows("  {t:.6f}   {v:.3f}").encode(),
    "a typographic minus": PLAIN.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_as_people_save_them(tmp_path, form):
    (path := tmp_path / "SCOPE.CSV").write_bytes(TABLES[form])
    samples, capture = read(path)
    assert samples == pytest.approx(VOLTS, abs=1e-6)
    assert (capture.rate_hz, capture.unit, capture.cut) == (250e3, "V", None)


@pytest.mark.parametrize(
    "text",
    [
        LINE,
        f"[{LINE}]\n",
        "Bench 3\n" + LINE + ",\n",
        LINE.replace(", ", ";").replace(".", ","),
        LINE.replace(".", ","),
    ],
)
def test_one_line_of_volts_is_500k(tmp_path, text):
    (path := tmp_path / "bench.txt").write_text(text)
    samples, capture = read(path)
    assert samples == pytest.approx(VOLTS) and capture.rate_hz == 500e3


def test_one_column_with_decimal_commas(tmp_path):
    (path := tmp_path / "v.csv").write_text("Volts\n" + rows("{v:.3f}").replace(".", ","))
    assert read(path, rate_hz=1e6)[0] == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.cf32", b"", "empty"),
        ("a.txt", b"\n \n", "empty"),
        ("a.cf32", bytes(80), "rate is unknown"),
        ("a.csv", rows("{v:.3f}").encode(), "rate is unknown"),
        ("a.csv", PLAIN.replace("-0.000196,", "n/a,").encode(), "line 3"),
        ("a.csv", ("time,volts\n" + rows("{t:.6f},")).encode(), "export the voltage"),
        ("a.bin", bytes(range(128, 256)), "--format"),
        ("a.wav", b"RIFF\0\0\0\0WAVEfmt ", "cut"),
        ("a.npy", b"\x93NUMPY\x01", "cut"),
        ("a.sigmf-data", bytes(8), "a.sigmf-meta is missing"),
        ("a.csv", PLAIN.replace("0.000400,", "0.000400,x", 1).encode(), "line 152"),
        ("a.csv", PLAIN.replace(PLAIN[900 : PLAIN.index("\n", 990)], "", 1).encode(), "line"),
        ("a.txt", LINE.replace("0.713", "oops", 1).encode(), "'oops', is not a number"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name)


@pytest.mark.parametrize("extension", ["sigmf-meta", "wav", "npy", "csv", *RAW])
def test_what_is_written_reads_back(tmp_path, extension):
    samples, path = VOLTS if extension in ("f32", "s16") else IQ, tmp_path / f"x.{extension}"
    with open_writer(path) as write:
        write(SampleBlock(samples[:100], 250e3))
        write(SampleBlock(samples[100:], 250e3, index=100))
    assert read(path, rate_hz=250e3)[0] == pytest.approx(samples, abs=0.006)


def test_raw_scales():
    assert RAW["sc16q11"].decode(b"\x00\x04\x00\xf8") == (pytest.approx([0.5 - 1j]), 1)
    assert RAW["cu8"].decode(b"\x80\xc0") == (pytest.approx([0.5j]), 0)


@pytest.mark.parametrize(("dtype", "scale"), [("i2", 2**15), ("i4", 2**31), ("f4", 1), ("f8", 1)])
def test_files_from_scipy_and_numpy(tmp_path, dtype, scale):
    wavfile.write(tmp_path / "a.wav", 192000, (VOLTS.astype(float) * scale).astype(dtype))
    np.save(tmp_path / "a.npy", (VOLTS.astype(float) * scale).astype(">" + dtype))
    assert read(tmp_path / "a.wav")[0] == pytest.approx(VOLTS, abs=1e-4)
    assert read(tmp_path / "a.npy", rate_hz=1e5)[0] == pytest.approx(VOLTS, abs=1e-4)


def test_a_cut_file_gives_what_it_has(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 192000, VOLTS)
    path.write_bytes(path.read_bytes()[:-401])
    samples, capture = read(path)
    assert len(samples) == 199 and "799 of the 1,200 bytes" in capture.cut


def test_sigmf_keeps_gaps_and_times_and_satisfies_the_reference_library(tmp_path):
    with open_writer(path := tmp_path / "a.sigmf-meta") as write:
        write(SampleBlock(IQ, 250e3, 6e4, "V", 0, 1.7e9, marks=({"gridsniff:scope": "a"},)))
        write(SampleBlock(IQ, 250e3, 6e4, "V", 1000, 1.8e9, lost=700))
    reference = sigmf.fromfile(str(path))
    reference.validate()
    assert reference.read_samples() == pytest.approx(np.tile(IQ, 2))
    with tarfile.open(tmp_path / "b.sigmf", "w") as archive:
        archive.add(path, "b/b.sigmf-meta"), archive.add(path.with_suffix(".sigmf-data"), "b/b.sigmf-data")
    for name in ("a", "a.sigmf-data", "b.sigmf"):
        with open_capture(tmp_path / name) as capture:
            found = [(b.index, b.lost, b.time_s, b.center_hz, b.unit) for b in capture.blocks()]
        assert found == [(0, 0, 1.7e9, 6e4, "V"), (1000, 700, 1.8e9, 6e4, "V")]


@pytest.mark.parametrize(
    "meta", ["{", "[]", json.dumps({"global": {}}), json.dumps({"global": {"core:datatype": "cf16"}})]
)
def test_damaged_sigmf_metadata(tmp_path, meta):
    (tmp_path / "a.sigmf-meta").write_text(meta), (tmp_path / "a.sigmf-data").write_bytes(bytes(8))
    with pytest.raises(InputError, match="SigMF"):
        read(tmp_path / "a.sigmf-meta")


def test_pickles_are_never_loaded(tmp_path):
    np.save(content := io.BytesIO(), np.array([{}]))
    (tmp_path / "a.npy").write_bytes(content.getvalue())
    with pytest.raises(InputError, match="object"):
        read(tmp_path / "a.npy")
