"""Sources of noise and mains phases, as the commands tell them."""

import re

from gridsniff.daemon.diagnosis.phases import phase_note
from gridsniff.daemon.diagnosis.verdicts import MeterVerdict
from gridsniff.daemon.inspection import inspect_capture
from gridsniff.daemon.records.envelope import to_json
from gridsniff.dsp.sim.night import Scenario
from gridsniff.dsp.timestamps import iso_time, unix_time
from tests.support import cli, json_lines, validate
from tests.support.nights import simulate


def test_a_swept_interferer_in_the_terminal_the_report_and_inspect(tmp_path):
    noise = "--snr", 10, "--noise", "swept@4", "--mains", 60.1, "--mains-drift", 0.05
    cli("generate", "--meters", 3, "--seconds", 14, *noise, "--out", path := tmp_path / "a.sigmf-meta")
    metrics = validate(json_lines(cli("decode", path, "--metrics", "--json").out)[-1])
    assert [one["kind"] for one in metrics["line"]["sources"]] == ["swept"] and metrics["line"]["pattern"][
        "mains_hz"
    ] == 60
    shown = cli("report", path, "--out", page := tmp_path / "r.html").out
    for text in (cli("decode", path).err, shown, page.read_text()):
        assert "swept interferer from" in text and "LED" in text
    assert "mains phase" in page.read_text()
    last = len(inspect_capture(path).index)
    assert abs(inspect_capture(path, frame=last - 3).stages["removal"].fields["mains_hz"] - 60.1) < 0.1
    assert "removal" not in inspect_capture(path, frame=1).stages


def test_a_g3_report_has_each_meters_phase(tmp_path):
    cli(
        "generate",
        "--signal",
        "g3",
        "--meters",
        6,
        "--seconds",
        15,
        "--snr",
        25,
        "--out",
        path := tmp_path / "a.sigmf-meta",
    )
    meters = [validate(one) for one in json_lines(cli("report", path, "--json").out) if one["kind"] == "meter"]
    assert {one["address"]: one["phase_deg"] for one in meters} == {f"{n:04x}": 120 * (n % 3) for n in range(1, 7)}
    assert "2 at 0°, 2 at 120°, 2 at 240°" in cli("report", path).out


def test_faults_gather_on_a_phase_only_beyond_chance():
    def note(faulty):
        meters = [MeterVerdict(str(n), None, "", "", phase_deg=120 * (n % 3)) for n in range(30)]
        for n in faulty:
            meters[n].causes.append("weak_link")
        return phase_note(meters)

    assert "gather on the phase at 120°: 6 of the 6" in note(range(1, 18, 3)) and "do not clearly gather" in note(
        (1, 4)
    )


def test_an_interferer_that_keeps_daily_hours(tmp_path):
    """A street lamp, on from 19:00 to 06:00 UTC, for four nights."""
    lamp = {"kind": "swept", "low_hz": 50_000, "high_hz": 115_000, "level_db": -20.0, "loss_db": 14.0}
    template = next(one for one in simulate(Scenario(2, 60))[1] if one["kind"] == "metrics")
    with (log := tmp_path / "log.jsonl").open("w") as file:
        for step in range(4 * 144):
            time_s = unix_time("2026-03-01T12:00:00.000000Z") + 600 * step
            is_on = not 6 <= time_s / 3600 % 24 < 19
            line = template["line"] | {"sources": [lamp] * is_on, "interferer_loss_db": 14.0 * is_on}
            stamp = {"id": f"ab-metrics-{step}", "time": iso_time(time_s), "offset_s": 600 * step}
            print(to_json(template | stamp | {"interval_s": 600, "line": line}), file=file)
    assert re.search(
        r"keeps\s+daily\s+hours,\s+from\s+about\s+(18:5|19:0)", cli("report", log, "--timezone", "UTC").out
    )
