import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from gridsniff.daemon.inspection import inspect_capture
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim.prime_trials import decode_frames
from gridsniff.hw.captures.writer import open_writer
from tests.support import ROOT, VECTORS, cli, json_lines, lines, needs_vectors
from tests.support.browser import needs_browser, open_browser

HOSTILE = "<script>document.title='run'</script><img src=//127.0.0.1:9/x>$x^$"
SENT = lines.frames(6, length=150)


def inspected(tmp_path, samples, frame=1, rate_hz=250e3):
    samples.tofile(path := tmp_path / "a.f32")
    return inspect_capture(path, frame=frame, rate_hz=rate_hz, **lines.KNOWN)


def test_a_capture_with_no_frame_still_shows_its_line(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, 100_000) + 0.05 * np.cos(
        2 * np.pi * 63.2e3 / 250e3 * np.arange(100_000)
    )
    text = inspected(tmp_path, noise.astype(np.float32)).stages["line"].text
    level_db = float(text.removeprefix("a tone at 63.2 kHz of ").split()[0])
    assert level_db == pytest.approx(10 * np.log10(0.05**2 / 2), abs=0.2)
    assert "a tone at 63.2 kHz" in cli("decode", tmp_path / "a.f32", "--rate", "250k", status=1).err


def test_a_tap_changes_no_result():
    blocks = lines.blocks(SENT, impairments=Impairments(9))
    assert decode_frames(blocks, tap=lambda *_: None) == decode_frames(blocks)


@needs_vectors
def test_the_stages_of_the_worked_frame_are_its_stages(tmp_path):
    worked = json.loads((VECTORS / "prime/worked_frame.json").read_text())
    cli("generate", "--hex", worked["mpdu"], "--scheme", worked["scheme"], "--snr", 30, "--out", tmp_path / "a")
    bits = inspect_capture(tmp_path / "a").stages["bits"].bits
    for ours, theirs in (("demapped", "interleaved"), ("deinterleaved", "scrambled"), ("descrambled", "coded")):
        assert "".join(map(str, [*bits[f"header_{ours}"].values, *bits[f"payload_{ours}"].values])) == worked[theirs]


def test_corrected_bits_are_marked_and_a_frame_can_be_picked(tmp_path):
    inspection = inspected(tmp_path, lines.samples(SENT, impairments=Impairments(6)), frame=4)
    assert [entry["result"] for entry in inspection.index][2:4] == ["bad", "ok"] and inspection.decoded
    assert inspection.stages["bytes"].arrays["mpdu"].tobytes() == SENT[3].pdu
    assert 0.002 < inspection.stages["bits"].bits["payload_descrambled"].marked.mean() < 0.03


def test_the_likely_cause_is_named(tmp_path):
    clean = lines.samples(SENT)
    assert "clips" in inspected(tmp_path, np.clip(clean, -0.05, 0.05), 3).causes[0]
    assert (
        "near 61.0 kHz"
        in inspected(tmp_path, lines.samples(SENT, impairments=Impairments(20, tones=((61e3, 25),))), 3).causes[0]
    )
    assert "too weak" in inspected(tmp_path, lines.samples(SENT, impairments=Impairments(10)), 3).causes[0]
    assert "--rate 250000" in inspected(tmp_path, clean, rate_hz=500e3).causes[0]
    assert "--rate 250000" in inspected(tmp_path, clean, rate_hz=256e3).causes[0]
    cut = inspected(tmp_path, clean[:9000])
    assert "cut" in cut.causes[0] and "channel" in cut.stages and "bytes" not in cut.stages
    assert "No chirp" in inspected(tmp_path, clean[:4000]).causes[0]


def test_other_conventions_are_found_and_a_wrong_setting_is_named(tmp_path):
    other = {"chirp": "down", "header_crc": "lsb_first"}
    found = inspected(tmp_path, lines.samples(SENT, conventions=Conventions(**other)))
    assert not found.causes and other.items() <= found.stages["fields"].fields["conventions"].items()
    wrong = inspect_capture(tmp_path / "a.f32", rate_hz=250e3, conventions={"chirp": "up"})
    assert "Leave out --convention" in wrong.causes[0]


def test_type_bc_is_generated_inspected_and_surveyed(tmp_path):
    path, text = tmp_path / "a.sigmf-meta", ["--text", "a secret", "--frames", 3, "--snr", 30]
    cli("generate", "--out", path, "--scheme", "dqpsk_robust", "--frame-type", "BC", "--turn", 0.5625, *text)
    cli("inspect", path, "--out", tmp_path / "page")
    header = inspect_capture(path).stages["fields"].fields["header"]
    assert (header["frame_type"], header["common_phase_step_turns"]) == ("BC", pytest.approx(0.5625, abs=0.01))
    printed = cli("survey", path).out
    found = json.loads(printed)
    assert (found["preambles"], found["common_phase_step_sixteenths"]) == ({"BC down header read": 3}, {"9": 3})
    assert found["chirp_over_symbols_db"] == {"3": 3} and b"secret".hex() not in printed and "secret" not in printed
    unread = json.loads(cli("survey", path, "--convention", "shift=1").out)["unread_headers"]
    assert [len(one["header_steps"]) for one in unread] == [4] * 3


def test_a_relay_recording_shows_windows_and_seams(tmp_path):
    with open_writer(tmp_path / "r") as write:
        for block in lines.through_relay(lines.frames(2, [SCHEMES["dbpsk"]], 760, start_s=1.0), lines.units(4))[1]:
            write(replace(block, time_s=None))
    arrays = inspect_capture(tmp_path / "r").stages["relay"].arrays
    assert set(arrays["scope"]) == {0, 1, 2, 3} and arrays["window_ms"] == pytest.approx(49.024)
    assert (arrays["window_start_ms"][1:] < arrays["seam_ms"][1:]).all() and (
        arrays["seam_ms"][1:] < arrays["window_start_ms"][:-1] + 49.2
    ).all()


def test_the_example_in_the_docs_runs(tmp_path):
    cli("generate", "--out", tmp_path / "line.sigmf-meta", "--snr", 25)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    printed = [
        subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True) for example in examples
    ]
    assert len(printed) == 2 and all("ok" in output for output in printed)


@pytest.fixture(scope="module")
def browser():
    with open_browser() as driver:
        yield driver


@needs_browser
@pytest.mark.parametrize(
    ("signal", "options", "stages"),
    [
        (
            "prime",
            ["--text", HOSTILE, "--frames", 3],
            "line correlation channel carriers constellations snr bits fields bytes",
        ),
        ("g3", ["--text", HOSTILE, "--frames", 2], "line correlation channel constellations bits fields bytes"),
        ("isdbt", ["--mode", 1, "--seconds", 0.8], "correlation channel constellations mer tmcc"),
        ("qpsk-image", ["--input", "in.png"], "correlation loops eye constellations image"),
        ("bpsk", ["--text", HOSTILE, "--frames", 2], "correlation loops eye constellations bytes"),
        ("am", [], "envelope audio"),
    ],
)
def test_each_report_in_a_browser(tmp_path, browser, signal, options, stages):
    Image.radial_gradient("L").resize((48, 48)).save(tmp_path / "in.png")
    cli("generate", "--signal", signal, *options, "--snr", 22, "--out", "<i>.sigmf-meta", cwd=tmp_path)
    cli("inspect", "<i>.sigmf-meta", "--signal", signal, "--out", "out", cwd=tmp_path)
    for stage in inspect_capture(tmp_path / "<i>", signal=signal).stages.values():
        assert all("(" in panel.x_label and "(" in panel.y_label for panel in stage.panels)
        assert len(list((tmp_path / "out").glob(f"*-{stage.name}.png"))) == bool(stage.panels)
    assert all(np.load(path).files for path in (tmp_path / "out").glob("*.npz")) and json_lines(
        (tmp_path / "out/index.jsonl").read_text()
    )
    browser.get("about:blank"), browser.get_log("performance")
    browser.get(address := (tmp_path / "out/report.html").as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith("data:")} == {address} and not browser.get_log("browser")
    page = browser.execute_script(
        """const all = selector => [...document.querySelectorAll(selector)];
        return {stages: all('h2').map(e => e.id), foreign: all('script, i').length, text: document.body.innerText,
                shown: all('img').map(e => e.width / e.naturalWidth), wide: document.documentElement.scrollWidth > innerWidth}"""
    )
    assert page["stages"] == ["capture", "spectrum", *stages.split()] and min(page["shown"]) > 0.95 and not page["wide"]
    assert not page["foreign"] and browser.title.startswith("<i>") and (HOSTILE in page["text"]) == (HOSTILE in options)
