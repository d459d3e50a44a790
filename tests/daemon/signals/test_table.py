"""A signal is one package and one line of the table."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gridsniff.daemon.signals.table import SIGNALS
from tests.support import ROOT, cli, json_lines, until
from tests.support.node import Node

# How each signal is named, and the packages that are its own.
NAMES = {
    "prime": (r"(?i)\bprime\b", "/prime/"),
    "g3": (r"(?i)\bg3\b", "/g3/"),
    "isdbt": (r"(?i)isdb|one-seg", "/isdbt/"),
    "qpsk-image": (r"(?i)qpsk[-_ ]?image", "/qpsk_image/|/links/"),
    "bpsk": (r"\bBPSK\b|Bpsk|\.bpsk\b|\"bpsk\": \"", "/bpsk/|/links/"),
    "am": (r"\bAM\b|\bAm[A-Z]|\.am\b|\"am\"", "/am/|/links/"),
}


def code_of(name):
    """Without its docstrings and comments, which may speak of any signal."""
    return re.sub(r'(?s)""".*?"""|  # [^\n]*|\n *# [^\n]*', "", Path(f"{ROOT}{name}").read_text())


@pytest.mark.parametrize("signal", SIGNALS)
def test_at_most_four_files_outside_a_signal_name_it(signal):
    pattern, own = NAMES[signal]
    sources = [
        f"/{path.relative_to(ROOT)}" for layer in ("dsp", "hw", "daemon") for path in (ROOT / layer).rglob("*.py")
    ]
    naming = [name for name in sources if not re.search(f"{own}|/sim/", name) and re.search(pattern, code_of(name))]
    assert "/daemon/signals/table.py" in naming and len(naming) <= 4, naming


def test_daemon_has_at_most_four_loose_modules():
    assert len(list((ROOT / "daemon").glob("*.py"))) <= 4


def test_the_service_loads_no_arithmetic_and_no_other_room(tmp_path):
    code = "import sys, pathlib, gridsniff.daemon.cli.run as run; run.load_config(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code, ROOT / "config/relay.toml"], text=True).split()
    unwanted = r"numpy|numba|scipy|rich|gridsniff\.daemon\.(bench|monitor)"
    assert "gridsniff.daemon.node.service" in loaded and not [name for name in loaded if re.match(unwanted, name)]


def test_a_toy_signal_works_everywhere(tmp_path, monkeypatch, mosquitto, collector):
    daemon = shutil.copytree(ROOT / "daemon", tmp_path / "gridsniff/daemon")
    for layer in ("dsp", "hw"):
        (tmp_path / "gridsniff" / layer).symlink_to(ROOT / layer)
    shutil.copytree(Path(__file__).with_name("toy"), daemon / "signals/toy")
    table = daemon / "signals/table.py"
    table.write_text(table.read_text().replace('    "am": "am",\n', '    "am": "am",\n    "toy": "toy",\n'))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH")))))

    capture, toy = tmp_path / "toy.sigmf-meta", ("--signal", "toy")
    cli("generate", *toy, "--burst", 7, "--burst", 42, "--out", capture)
    assert [frame["payload"] for frame in json_lines(cli("decode", capture, *toy, "--json").out)] == ["07", "2a"]
    assert "payload 2a" in cli("decode", capture, *toy).out
    cli("inspect", capture, *toy, "--frame", 2, "--out", tmp_path / "report")
    assert "<td>length_ms<td>42.0" in (tmp_path / "report/report.html").read_text()
    assert json_lines(cli("bench", *toy, "--json").out)[0]["times_real_time"] > 1
    with Node(tmp_path, mosquitto.url, {"signal": "toy", "driver": "file", "path": capture}) as node:
        until(lambda: [frame["payload"] for frame in collector.records("frames")] == ["07", "2a"])
        node.until(lambda status: status["sources"][0]["metrics"])
        assert "bursts" in cli("status", "--config", node.config, status=None).out


def test_a_warm_up_leaves_no_kernel_to_be_compiled_while_samples_wait():
    shown = subprocess.check_output([sys.executable, "-m", "tests.daemon.signals.late_kernels"], cwd=ROOT, text=True)
    late = dict(line.split("\t") for line in shown.splitlines())
    assert len(late) >= len(SIGNALS) and late == dict.fromkeys(late, "[]")
