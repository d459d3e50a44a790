import os
import subprocess

import pytest
from hypothesis import settings

from gridsniff.daemon.signals.table import SIGNALS
from tests.support import GRIDSNIFF, cli, json_lines, warm
from tests.support.broker import Collector, Mosquitto

_COMPUTING = ("tests/dsp/", "tests/hw/test_relay.py", "tests/hw/test_captures.py")
_LONGEST = "tests/deploy/test_installer.py"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_xdist_setupnodes():
    """Fills the kernels' cache on two cores, or every worker would compile them all at the same time."""
    options = [f"--signal={name}" for name in SIGNALS]
    commands = [[*GRIDSNIFF, "compile", *half] for half in (options[:1], options[:0:-1])]
    for process in [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]:
        process.wait()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes the tests that only compute, and so fills the time in which the others wait for a service."""
    items.sort(key=lambda item: not item.nodeid.startswith(_LONGEST))
    for item in items:
        if item.nodeid.startswith(_COMPUTING):
            item.add_marker(pytest.mark.xdist_group("computing"))


@pytest.fixture(scope="session", autouse=True)
def warm_commands():
    warm.allow()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("GRIDSNIFF_ALL_PACKAGES") and "needs the package" in str(report.longrepr):
        report.outcome = "failed"
    return report


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def collector(mosquitto):
    with Collector(mosquitto.port) as subscriber:
        yield subscriber


@pytest.fixture(scope="session")
def subnet_capture(tmp_path_factory):
    """Three seconds of a small subnet: the recording, and the PDUs in it."""
    folder = tmp_path_factory.mktemp("subnet")
    path, truth = folder / "subnet.sigmf-meta", folder / "truth.jsonl"
    cli("generate", "--out", path, "--meters", 4, "--seconds", 3, "--snr", 25, "--truth", truth)
    return path, [line["mpdu"] for line in json_lines(truth.read_text())]
