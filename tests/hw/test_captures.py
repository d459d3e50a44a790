import bz2
import gzip
import io
import json
import lzma
import re
import resource
import struct
import tarfile
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import sigmf
import zstandard
from click.testing import CliRunner
from scipy.io import savemat, wavfile

from gridsniff.daemon.cli import decode
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.captures.names import read_name
from gridsniff.hw.captures.reader import open_capture
from gridsniff.hw.captures.writer import open_writer
from tests.support import VECTORS, json_lines, needs_vectors

INSTRUMENTS = json.loads(listed.read_text()) if (listed := VECTORS / "files/expected.json").exists() else {}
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
    "a pandas series": (",0\n" + rows("{t:.6f},{v:.3f}")).encode(),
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
        ("a.csv", PLAIN.replace("-0.000200,", ",", 1).encode(), "line 2 has a value and no time"),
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


def segments(path, **options):
    with open_capture(path, **options) as capture:
        blocks = list(capture.blocks())
    return [len(block.samples) for block in blocks], [block.lost > 0 for block in blocks], blocks


@needs_vectors
@pytest.mark.parametrize("name", sorted(INSTRUMENTS))
def test_instruments_files(name):
    expected, runner = INSTRUMENTS[name], CliRunner()
    done = runner.invoke(
        decode.command, [str(VECTORS / "files" / name), *expected["args"], "--json"], catch_exceptions=False
    )
    if name == "rigol_frame_on_ch2.csv":
        assert (
            done.exit_code == 1
            and "column CH1 was read, but the signal is in column CH2; add --column CH2" in done.stderr
        )
        return
    pdus = list(dict.fromkeys(record["mpdu"] for record in json_lines(done.stdout)))
    assert (pdus[0], len(pdus), done.exit_code) == (expected["mpdu"], 1 + (name == "arecord_s24_le.wav"), 0)
    said = [format_hz(expected["rate_hz"], "S/s"), "complex (" if expected["complex"] else "real ("]
    assert all(words in done.stderr for words in said + ["centre 65 kHz"] * expected["complex"]), done.stderr
    assert "cut short" not in done.stderr


@pytest.mark.parametrize(
    ("heading", "column", "sign"),
    [
        ("x-axis,1,2\nsecond,Volt,Volt", "1", 1),
        ("x-axis,1,2\nsecond,Volt,Volt", "2", -1),
        ("Time(s),CH1(V),CH2(V)", "ch2", -1),
        ("Time(s),CH1V,CH2V", "CH2", -1),
        ("Time(s),CH1V,CH2V", "3", -1),
        ("Time(s),CH1V,CH2V", "1", 1),
        ("Time,Channel A,Channel B\n(s),(V),(V)", "B", -1),
        ("Time (s),Channel 1 (V),Channel 2 (V)", "Channel 2", -1),
    ],
)
def test_columns_by_name(tmp_path, heading, column, sign):
    body = "".join(f"{n * 4e-6:.6f},{v:.3f},{-v:.3f}\n" for n, v in enumerate(VOLTS))
    (path := tmp_path / "a.csv").write_text(f"{heading}\n{body}")
    assert read(path, column=column)[0] == pytest.approx(sign * VOLTS)
    assert read(path, column="2,3" if "x-" not in heading else "1,2")[0] == pytest.approx(VOLTS - 1j * VOLTS)


@pytest.mark.parametrize(
    ("name", "content", "options", "cause"),
    [
        ("a.csv", PLAIN.encode(), {"column": "time"}, "is the time"),
        ("a.csv", PLAIN.encode(), {"center_hz": 65e3}, "no centre"),
        ("a.cf32", bytes(80), {"column": "2", "rate_hz": 1}, "one channel only"),
        ("a.csv", rows("{v:.3f}").replace("0.713", "#N/A", 1).encode(), {"rate_hz": 1}, "line 2"),
        ("a.csv", "".join(reversed(rows("{t:.6f},{v:.3f}").splitlines(True))).encode(), {}, "rate|rows"),
        ("a.trc", b"#9000001234WAVEDESC" + bytes(400), {}, "LeCroy.*export"),
        ("a.wfm", b"\x0f\x0f:WFM#003" + bytes(400), {}, "Tektronix.*CSV"),
        ("a.mat", b"MATLAB 7.3 MAT-file" + bytes(400), {}, "-v7"),
        ("a.sdriq", bytes(range(64)), {}, "header is damaged"),
    ],
)
def test_what_cannot_apply_is_refused(tmp_path, name, content, options, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name, **options)


BLOCK = "Channels\t1\nSamples\t300\nX0\t0,0E+0\nDelta_X\t4,0E-6\n***End_of_Header***\nX_Value\tVoltage\n" + rows(
    "\t{v:.3f}"
)
TRACE = "7,10:15:00,{},0,{},0,1,250000,300," + LINE + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "Time,Ampl\n" + rows("{t:.6f},{v:.3f}") * 3,
        PLAIN * 3,
        "LabVIEW Measurement\n" + (BLOCK + "\t\n") * 3,
        "trigger,stamp,channel,index,type,delay,factor,rate,count,data\n"
        + "".join(TRACE.format(channel, kind) for channel in (0, 1) for kind in (0, 1, 2)) * 3,
        f"{{{LINE}}}\n" * 3,
    ],
)
def test_several_traces_are_separate_stretches(tmp_path, text):
    (path := tmp_path / "a.txt").write_text(text)
    sizes, gaps, blocks = segments(path, **{"rate_hz": 250e3} if "{" in text else {})
    assert (sizes, gaps) == ([300] * 3, [False, True, True])
    assert all(block.rate_hz == 250e3 and block.samples == pytest.approx(VOLTS) for block in blocks)


@pytest.mark.parametrize("word", ["∞", "Infinity", "unendlich", "9.9E+37"])
def test_over_range_cells_are_clipping(tmp_path, word):
    (path := tmp_path / "a.csv").write_text(PLAIN.replace("0.800\n", f"{word}\n"))
    (block,) = segments(path)[2]
    assert block.clipped == PLAIN.count("0.800\n") > 0 and block.samples == pytest.approx(VOLTS, abs=2e-3)


@pytest.mark.parametrize(("start_s", "rate_hz"), [(0.1, 500e3), (-0.003, 250e3), (0.0955, 312.5e3)])
def test_times_of_three_digits_give_the_exact_rate(tmp_path, start_s, rate_hz):
    body = "".join(f"{start_s + n / rate_hz:.2E},{VOLTS[n % 300]:.3f}\n" for n in range(20_000))
    (path := tmp_path / "a.csv").write_text("t,v\n" + body)
    assert read(path)[1].rate_hz == rate_hz


@pytest.mark.parametrize("pack", [gzip.compress, partial(lzma.compress, preset=0), bz2.compress, zstandard.compress])
def test_packed_files_open_and_a_cut_is_noticed(tmp_path, pack):
    (path := tmp_path / "a.csv.gz").write_bytes(pack(PLAIN.encode()))
    assert read(path)[0] == pytest.approx(VOLTS)
    noise = np.random.default_rng(0).normal(size=600_000).astype(np.float32)
    (path := tmp_path / "a_250k.f32.gz").write_bytes(pack(noise.tobytes())[:-30_000])
    samples, capture = read(path)
    assert "cut or damaged" in capture.cut and len(samples) > 200_000 and (samples == noise[: len(samples)]).all()


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab_files_from_scipy(tmp_path, options):
    path, times = tmp_path / "a.mat", np.arange(300) * 4e-6
    savemat(path, {"note": "text", "A": VOLTS, "B": -VOLTS, "Tinterval": 4e-6}, **options)
    assert read(path, column="B")[0] == pytest.approx(-VOLTS) and read(path)[1].rate_hz == 250e3
    savemat(path, {"x": IQ, "fs": 250e3, "fc": 65e3}, **options)
    assert read(path)[0] == pytest.approx(IQ) and read(path)[1].center_hz == 65e3
    for table in (np.stack((times, VOLTS)), np.column_stack((times, VOLTS))):
        savemat(path, {"data": table}, **options)
        assert read(path)[0] == pytest.approx(VOLTS) and read(path)[1].rate_hz == 250e3


def test_a_wav_ends_at_a_chunk_and_runs_on_past_a_wrapped_length(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 192000, np.column_stack((VOLTS, -VOLTS)))
    whole, xml = path.read_bytes(), '<?xml?><Definition RadioCenterFreq="65000"/>'.encode("utf-16-le")
    path.write_bytes(
        whole[:12] + b"auxi" + len(xml).to_bytes(4, "little") + xml + whole[12:] + b"LIST\x64\0\0\0" + bytes(100)
    )
    assert (len(read(path)[0]), read(path)[1].center_hz) == (300, 65e3)
    path.write_bytes(whole + whole[-2400:])
    assert read(path, column="2")[0] == pytest.approx(np.tile(-VOLTS, 2))


def test_every_recording_of_a_collection_or_archive(tmp_path):
    with tarfile.open(tmp_path / "all.sigmf.xz", "w:xz") as archive:
        for name, rate_hz in (("a", 250e3), ("b", 500e3)):
            with open_writer(tmp_path / f"{name}.sigmf-meta") as write:
                write(SampleBlock(VOLTS, rate_hz))
            for part in tmp_path.glob(f"{name}.sigmf-*"):
                archive.add(part, f"{name}/{part.name}")
    listed = {"collection": {"core:streams": [{"name": "a"}, ["b", ""]]}}
    (tmp_path / "all.sigmf-collection").write_text(json.dumps(listed))
    for name in ("all.sigmf.xz", "all.sigmf-collection"):
        _, gaps, blocks = segments(tmp_path / name)
        assert gaps == [False, True] and [block.rate_hz for block in blocks] == [250e3, 500e3]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("baseband_100000Hz_12-00-00_01-05-2024.wav", (None, None, 100e3)),
        ("HDSDR_20240501_120000Z_65kHz_RF.wav", (None, None, 65e3)),
        ("g001_433.92M_250ksps.cu8", (None, 250e3, 433.92e6)),
        ("2024_250000SPS_65000Hz.f32", ("cf32", 250e3, 65e3)),
        ("capture_2M.cf32", (None, None, None)),
    ],
)
def test_names(name, expected):
    assert read_name(name) == expected


def test_labviews_blocks_are_one_trace_only_where_they_follow_on(tmp_path):
    def block(start):
        return (
            f"Channels\t1\nSamples\t100\nX0\t{start * 4e-6}\nDelta_X\t4e-6\n***End_of_Header***\nX_Value\tVoltage\n"
            + "".join(f"{(start + n) * 4e-6:.6f}\t{volts:.3f}\n" for n, volts in enumerate(VOLTS[:100]))
        )

    head = "LabVIEW Measurement\nSeparator\tTab\nMulti_Headings\tYes\n***End_of_Header***\n\n"
    (path := tmp_path / "a.lvm").write_text(head + "\n".join(map(block, (0, 100, 200, 0))))
    assert segments(path)[:2] == ([300, 100], [False, True])


@pytest.mark.parametrize("shift", [0, 8])
def test_a_wav_with_24_bits_in_four_bytes(tmp_path, shift):
    data = (np.rint(VOLTS * 2**23).astype("<i4") << shift).tobytes()
    form = struct.pack("<IHHIIHH", 16, 1, 1, 192_000, 768_000, 4, 24)
    (path := tmp_path / "a.wav").write_bytes(
        b"RIFF\0\0\0\0WAVEfmt " + form + b"data" + struct.pack("<I", len(data)) + data
    )
    assert read(path)[0] == pytest.approx(VOLTS, abs=1e-6)


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_an_accountants_negatives(tmp_path, negative):
    (path := tmp_path / "a.csv").write_text(re.sub(r",-([\d.]+)", lambda found: "," + negative.format(found[1]), PLAIN))
    assert read(path)[0] == pytest.approx(VOLTS)


@pytest.mark.parametrize("name", ["a.mat.zst", "a.sigmf.zst"])
def test_packed_zeros_are_refused_from_their_start(tmp_path, name):
    (path := tmp_path / name).write_bytes(zstandard.compress(bytes(1 << 24)) * 128)
    with resource_limit(resource.RLIMIT_FSIZE, 1 << 24), pytest.raises(InputError, match=r"no .mat file|SigMF"):
        read(path)


@contextmanager
def resource_limit(kind, most):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (most, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)
