"""Runs the commands of the README and of the ticket's page, and compares what they print with what those show."""

import re
import shlex
import subprocess
import urllib.request

import pytest

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.history.database import FILE_NAME, Database
from gridsniff.dsp.sim.night import Scenario
from tests.support import ROOT, cli, launch, until
from tests.support.broker import Sender
from tests.support.nights import fill, simulate, write_mirrored_night

PAGES = ("README.md", "docs/why-meters-fail.md")
NIGHT = Scenario(6, 1200, (("meter_lost", 400),))


def blocks(language, *pages):
    return [
        text for page in pages for text in re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    ]


def commands(program):
    lines = (
        shlex.split(line.removeprefix("sudo "), comments=True) for line in "".join(blocks("sh", *PAGES)).splitlines()
    )
    return [words[1:] for words in lines if words[0] == program]


def is_shown(printed, shown):
    """A line of three dots stands for any lines."""
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + "\n" for line in shown.splitlines())
    return bool(re.fullmatch(pattern, printed))


@pytest.mark.parametrize("page", PAGES)
def test_commands_print_what_the_page_shows(page, tmp_path):
    steps = re.findall(r"^\$ gridsniff (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks("console", page)), re.MULTILINE)
    assert any(shown for _, shown in steps)
    for command, shown in steps:
        printed = cli(*shlex.split(command), cwd=tmp_path).out
        assert is_shown(printed, shown), f"{command}\n{printed}"


def test_the_reports_on_a_capture_and_on_a_site(tmp_path):
    write_mirrored_night(tmp_path / "night.pcap", NIGHT)
    (tmp_path / "state").mkdir()
    with Database(tmp_path / "state" / FILE_NAME, writes=True) as database:
        fill(database, simulate(NIGHT)[1])
    reports = [words for words in commands("gridsniff") if words[0] != "watch"]
    assert len(reports) == 3
    for words in reports:
        printed = cli(*(word.replace("/var/lib/gridsniff", "state") for word in words), cwd=tmp_path).out
        assert "meter_lost since" in printed
    assert "stopped answering" in (tmp_path / "report.html").read_text()


def test_the_fleets_page(tmp_path, mosquitto):
    (words,) = (words for words in commands("gridsniff") if words[0] == "watch")
    port, log = free_port(), tmp_path / "log"
    here = {"mqtt://broker.example": mosquitto.url, "fleet.sqlite": tmp_path / "fleet.sqlite", "9477": port}
    watcher, opener = (
        launch(*(here.get(word, word) for word in words), log=log),
        urllib.request.build_opener(urllib.request.ProxyHandler({})),
    )
    try:
        until(lambda: "subscribed" in log.read_text())
        with Sender(mosquitto.port) as sender:
            sender.send(list(simulate(NIGHT, node="feeder-7")[1]))
        until(lambda: b"feeder-7" in opener.open(f"http://127.0.0.1:{port}/api/fleet").read())
    finally:
        watcher.kill(), watcher.wait()


def test_the_two_make_commands_lead_to_the_demo_and_to_these_tests():
    """Running them here would run this test again. `test_demo` runs the demo itself."""
    for (target,), wanted in zip(commands("make"), ("gridsniff demo", "pytest"), strict=True):
        assert wanted in subprocess.check_output(["make", "--dry-run", target], cwd=ROOT, text=True)
