"""`gridsniff report`, as a user runs it."""

import csv
import json
from datetime import datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from gridsniff.daemon.report.meter_list import MeterList
from gridsniff.daemon.report.times import parse_time
from gridsniff.dsp.timestamps import unix_time
from tests.support import VECTORS, cli, json_lines, needs_vectors, validate
from tests.support.browser import needs_browser, open_browser
from tests.support.nights import START_S

NIGHTS = VECTORS / "nights"
HOSTILE = "=1+1<script>document.title='run'</script>"


def reported(*arguments):
    records = list(map(validate, json_lines(cli("report", "--json", *arguments).out)))
    return [[one for one in records if one["kind"] == kind] for kind in ("finding", "meter", "comparison")]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    faults = [f"--fault={cause}" for cause in ("meter_lost@1500", "never_heard", "interferer@2000")]
    more = ["--planted", folder / "planted.jsonl", "--meter-list", folder / "meters.csv"]
    cli("generate", "--meters", 10, "--seconds", 3600, *faults, "--out", folder / "night.jsonl", *more)
    return folder


@needs_vectors
def test_the_real_capture_has_eight_good_meters_and_more_keepalives_behind_switches():
    findings, meters, _ = reported(NIGHTS / "circutor13.pcap")
    assert not findings and [meter["verdict"] for meter in meters] == ["good"] * 8
    for meter in meters:
        assert (
            1.1 < meter["link"]["tries_per_answer"] <= 1.31
            if meter["route"]
            else meter["link"]["tries_per_answer"] < 1.03
        )
    assert "1.02 on a direct link, 1.22 behind switches" in cli("report", NIGHTS / "circutor13.pcap").out


@needs_vectors
def test_the_planted_night():
    expected = json.loads((NIGHTS / "planted.expected.json").read_text())
    findings, meters, _ = reported(NIGHTS / "planted.pcap.gz", "--meters", NIGHTS / "planted_meters.csv")
    faulty = {one["eui48"]: [one["cause"]] for one in expected["meters"] if one["cause"]}
    assert {one["meter"]: one["causes"] for one in meters if one["causes"]} == faulty | {
        "TST0000000001": ["never_heard"]
    }
    by_cause = {one["cause"]: one for one in findings}
    for meter in (one for one in expected["meters"] if one["since"]):
        assert abs(unix_time(by_cause[meter["cause"]]["since"]) - unix_time(meter["since"])) < 300
    blind = [unix_time(by_cause["sniffer_blind"][end]) for end in ("since", "until")]
    assert blind == pytest.approx(list(map(unix_time, expected["sniffer_blind"])), abs=5)
    assert len(by_cause["switch_lost"]["meters"]) == 5 and len(faulty) == 14


def test_the_terminal_shows_the_worst_first_on_one_screen(night):
    lines = cli(
        "report", night / "night.jsonl", "--meters", night / "meters.csv", "--timezone", "Europe/Madrid"
    ).out.splitlines()
    assert lines[3].startswith("meter_lost since 2026-03-01 23:2") and "CET" in lines[3]
    assert len(lines) <= 40 and max(map(len, lines)) <= 120


@pytest.mark.parametrize("signal", ["prime", "g3"])
def test_from_samples_a_tone_is_one_finding_and_compare_shows_its_removal(tmp_path, signal):
    making = [
        "--signal",
        signal,
        "--meters",
        6,
        "--seconds",
        120,
        "--fault",
        "interferer@40",
        "--planted",
        tmp_path / "p.jsonl",
    ]
    cli("generate", *making, "--out", tmp_path / "a.wav")
    (fault,) = json_lines((tmp_path / "p.jsonl").read_text())
    (finding,), _, _ = reported(tmp_path / "a.wav", "--signal", signal)
    assert (finding["cause"], sorted(finding["meters"])) == (
        "interferer",
        sorted(one["eui"] for one in fault["meters"]),
    )
    assert finding["since_offset_s"] == pytest.approx(40, abs=4) and "63.2 kHz" in finding["text"]
    _, _, (sides,) = reported(tmp_path / "a.wav", "--signal", signal, "--since", 42, "--compare", 78)
    before, after = sides["before"], sides["after"]
    assert "63.2 kHz is gone" in sides["text"] and before["availability"] < 0.8 < after["availability"]
    assert (
        after["margin_db"] - before["margin_db"] < 3
        and after["margin_with_interferers_db"] - before["margin_with_interferers_db"] > 14
    )


def test_levels_in_volts_are_in_dbuv_before_the_coupler(night):
    plain, coupled = (reported(night / "night.jsonl", *more)[1][0] for more in ((), ("--coupler-loss", 20)))
    assert plain["level_unit"] == "dBµV" and plain["level_db"] == pytest.approx(120 - 48 + plain["snr_db"], abs=0.2)
    assert coupled["level_db"] == pytest.approx(plain["level_db"] + 20)


@pytest.mark.parametrize("suffix", [".jsonl", ".pcapng"])
def test_a_cut_file_is_reported_as_far_as_it_goes(night, tmp_path, suffix):
    cli("decode", night / "night.jsonl", "--out", path := tmp_path / f"cut{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 52 // 100 + 1])
    done = cli("report", path)
    assert "warning" in done.err and "cut short" in done.err and "meter_lost since" in done.out


@pytest.fixture(scope="module")
def hostile(night):
    serial = json_lines((night / "planted.jsonl").read_text())[0]["meters"][0]["serial"]
    (night / "hostile.jsonl").write_text((night / "night.jsonl").read_text().replace(serial, HOSTILE))
    rows = list(csv.reader((night / "meters.csv").open()))
    with (night / "hostile.csv").open("w") as file:
        csv.writer(file).writerows([*row, HOSTILE] for row in rows[:-2])
    outputs = [f"--out={night}/report{suffix}" for suffix in (".html", ".csv", ".txt")]
    cli("report", night / "hostile.jsonl", "--meters", night / "hostile.csv", "--compare", "22:30", *outputs)
    return night


def test_the_csv_has_a_row_for_each_meter_and_no_formula(hostile):
    rows = list(csv.DictReader((hostile / "report.csv").open(encoding="utf-8-sig")))
    assert len(rows) == 10 and (rows[0]["serial"], rows[0]["verdict"], rows[0][f"'{HOSTILE}"]) == (
        f"'{HOSTILE}",
        "failing",
        f"'{HOSTILE}",
    )
    assert "Heard, but not on the list: SIM0000000010." in (hostile / "report.txt").read_text()


@needs_browser
def test_the_html_loads_nothing_and_keeps_text_as_text(hostile):
    with open_browser() as browser:
        browser.get((hostile / "report.html").as_uri())
        headings = [one.text for one in browser.find_elements("css selector", "h2")]
        assert HOSTILE in browser.find_element("css selector", "article").text and browser.title.startswith(
            "Meter report"
        )
        assert not browser.find_elements("css selector", "script, img, [src]") and not browser.get_log("browser")
        assert len(browser.find_elements("css selector", ".timeline svg")) == 10 and browser.find_elements(
            "css selector", ".shade8"
        )
        assert len(browser.print_page()) > 20_000
    assert {"Summary", "Timeline", "Tree", "The line's spectrum over time", "What the sniffer could not see"} < set(
        headings
    )


ROWS = [("ZIV0000000001", "02:0a:00:00:00:0b", "Plaça 1; bajo"), ("ZIV0000000002", "00:11:22:33:44:55", "Año, 2")]


@pytest.mark.parametrize(
    "spell",
    [
        str,
        str.upper,
        lambda mac: mac.replace(":", "-"),
        lambda mac: "0x" + mac.replace(":", ""),
        lambda mac: mac.replace(":", "").lstrip("0").zfill(12 if "a" in mac else 0),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "separator"), [("utf-8-sig", ","), ("cp1252", ";"), ("utf-16", "\t"), ("xlsx", "")]
)
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, spell, encoding, separator):
    rows = [
        ["Listado 2026"],
        [],
        ["Dirección", "x", "y"],
        *([place, spell(mac), serial] for serial, mac, place in ROWS),
        [],
        ["", "", ""],
    ]
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        book.active.append(["Notes"])
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([int(cell) if cell.isdecimal() else cell for cell in row])
        book.save(tmp_path / "list")
    else:
        with (tmp_path / "list").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=separator).writerows(rows)
    assert [(one.serial, one.eui, one.cells["Dirección"]) for one in MeterList(tmp_path / "list").index.listed] == ROWS


def test_a_column_of_plain_numbers_is_found_by_what_was_heard(night, tmp_path):
    (tmp_path / "n.jsonl").write_text((night / "night.jsonl").read_text().replace('"SIM0000000', '"0000077'))
    (tmp_path / "l.csv").write_text("".join(f"{5000 + n},{77000 + n}\n" for n in range(1, 12)))
    findings, _, _ = reported(tmp_path / "n.jsonl", "--meters", tmp_path / "l.csv")
    assert [one["meters"] for one in findings if one["cause"] == "never_heard"] == [["77011"]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--since", "soon"), "write it like"),
        (("--since", "2030-01-01"), "the input runs from 2026-03-01 22:00"),
        (("--compare", "2020-01-01"), "--compare must lie between"),
        (("--timezone", "Mars/Olympus"), "like Europe/Madrid"),
        (("--out", "a.pdf"), ".html .csv .jsonl .txt"),
        (("--meters", "absent.csv"), "No such file"),
        (("--node", "other"), "it has simulated"),
    ],
)
def test_mistakes_name_their_fix(night, options, words):
    assert words in cli("report", night / "night.jsonl", *options, status=2).err


@pytest.mark.parametrize(
    ("text", "offset_s"),
    [
        ("90", 90),
        ("1.5h", 5400),
        ("-30m", 9000),
        ("23:30", 1800),
        ("0:30", 5400),
        ("2026-03-02 00:00", 3600),
        ("2026-03-01T23:00Z", 3600),
    ],
)
def test_times(text, offset_s):
    zone = ZoneInfo("Europe/Madrid")
    assert datetime.fromtimestamp(START_S, zone).hour == 23
    assert parse_time("--since", text, zone, START_S, START_S + 10800) == START_S + offset_s
