"""The installer in a scratch root. A stand-in systemctl runs the installed service for real."""

import io
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path

import pytest

from gridsniff.daemon.node.status_socket import ask_status
from tests.support import ROOT, cli, json_lines, needs, until

pytestmark = needs(shutil.which("systemd-sysusers"), "systemd")
SYSTEMCTL = """#!/bin/bash
stop() { pid=$(cat "$SCRATCH/pid" 2>/dev/null) && kill "$pid" 2>/dev/null && while is_up; do sleep 0.1; done; rm -f "$SCRATCH/pid"; }
is_up() { grep -qs gridsniff "/proc/$(cat "$SCRATCH/pid")/cmdline"; }
case "$*" in
    *--root=*) exec {real} "$@" ;;
    "restart gridsniff.service")
        stop
        "$SCRATCH/usr/local/bin/gridsniff" run --config "$SCRATCH/etc/gridsniff/gridsniff.toml" >>"$SCRATCH/log" 2>&1 9>&- &
        echo $! >"$SCRATCH/pid" ;;
    "stop gridsniff.service") stop ;;
    *is-active*) is_up ;;
esac
"""


@cache
def zipped_pip():
    """With its bytecode, or each installation would spend seconds on parsing it."""
    site, content = Path(sysconfig.get_path("purelib")), io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path in (site / "pip").rglob("*"):
            if path.suffix == ".py" and (compiled := Path(cache_from_source(path))).exists():
                archive.write(compiled, path.with_suffix(".pyc").relative_to(site))
            elif "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(site))
    return content.getvalue()


def bundle(folder, version, broken=False, tree=ROOT):
    """Like deploy/bundle.sh's, but its wheel borrows this environment's libraries, so no network is needed."""
    source = folder / "source"
    for part in ("dsp", "hw", "daemon"):
        shutil.copytree(tree / part, source / part, ignore=shutil.ignore_patterns("__pycache__"))
    for part in ("deploy", "systemd", "config"):
        shutil.copytree(tree / part, folder / part)
    (source / "borrowed.pth").write_text(sysconfig.get_path("purelib") + "\n")
    site = f"lib/python3.{sys.version_info.minor}/site-packages"
    (source / "setup.py").write_text(
        (tree / "setup.py").read_text().replace("setup(\n", f"setup(\ndata_files=[({site!r}, ['borrowed.pth'])],\n")
    )
    scripts = '[project.scripts]\ngridsniff = "gridsniff.daemon.cli.main:main"\n'
    (source / "pyproject.toml").write_text(f'[project]\nname = "gridsniff"\nversion = "{version}"\n{scripts}')
    if tree == ROOT:  # no sample comes here, and each release would compile the decoder anew
        for name in ("daemon/signals/prime/receiver.py", "hw/bitscope/stitcher.py"):
            with (source / name).open("a") as module:
                module.write("warm_up = lambda: None\n")
    if broken:
        (source / "daemon/node/service.py").write_text("raise SystemExit(1)")
    pip = [sys.executable, "-m", "pip", "wheel", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "-w", folder / "wheels", source], check=True)
    (folder / "wheels/pip-0-py3-none-any.whl").write_bytes(zipped_pip())
    return folder / "deploy/install.sh"


@pytest.fixture
def scratch(tmp_path):
    root, tools = tmp_path / "root", tmp_path / "tools"
    for folder in (root / "run/systemd/system", root / "etc", tools):
        folder.mkdir(parents=True)
    for name, text in (
        ("systemctl", SYSTEMCTL.replace("{real}", shutil.which("systemctl"))),
        ("udevadm", "#!/bin/sh\n"),
    ):
        (tools / name).write_text(text), (tools / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{tools}:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "SCRATCH": str(root),
    }

    def install(script, *options, status=0):
        done = subprocess.run([script, "--root", root, *options], env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr

    yield root, tools, install
    subprocess.run([tools / "systemctl", "stop", "gridsniff.service"], env=environment)


def test_install_again_upgrade_failed_upgrade_uninstall(tmp_path, scratch):
    root, _, install = scratch
    state, config = root / "var/lib/gridsniff", root / "etc/gridsniff/gridsniff.toml"
    first = bundle(tmp_path / "1", "1.0")
    (root / "etc/hostname").write_text("raspberrypi\n")
    assert "next: copy" in install(first)
    assert "Storage=persistent" in (root / "etc/systemd/journald.conf.d/gridsniff.conf").read_text()
    assert (root / "etc/systemd/system/multi-user.target.wants/gridsniff.service").is_symlink()
    assert (root / "etc/udev/rules.d/60-gridsniff.rules").exists() and "gridsniff:" in (root / "etc/passwd").read_text()
    release = (root / "opt/gridsniff/current").resolve()
    assert "installing" not in install(first) and (root / "opt/gridsniff/current").resolve() == release

    text = f'state_dir = "{state}"\n[mqtt]\nurl = "mqtt://127.0.0.1:1"\n[[source]]\ndriver = "bitscope"\nlinks = ["{root}/absent"]\n'
    config.write_text(text)
    install(bundle(tmp_path / "2", "2.0"))
    before = ask_status(state)
    assert before["node"].startswith("gridsniff-") and before["version"] == "2.0" and before["spool"]["waiting"]

    assert "previous one is back" in install(bundle(tmp_path / "3", "3.0", broken=True), status=1)
    after = ask_status(state)
    assert (
        after["version"] == "2.0"
        and after["pid"] != before["pid"]
        and after["spool"]["waiting"] > before["spool"]["waiting"]
    )

    install(first, "--uninstall")
    assert config.read_text() == text and (state / "spool.db").exists()
    assert not (root / "opt/gridsniff").exists() and not list((root / "etc/systemd").rglob("gridsniff*"))
    install(first, "--uninstall", "--purge")
    assert not state.exists() and not config.exists()


def test_the_release_is_upgraded_and_its_backlog_delivered(tmp_path, scratch, mosquitto, collector):
    archive = subprocess.run(["git", "-C", ROOT, "archive", "e61db7c"], capture_output=True)
    if archive.returncode:
        pytest.skip("this copy has no git history, so the release cannot be installed")
    (released := tmp_path / "released").mkdir()
    subprocess.run(["tar", "-xC", released], input=archive.stdout, check=True)
    root, _, install = scratch
    state, config = root / "var/lib/gridsniff", root / "etc/gridsniff/gridsniff.toml"
    config.parent.mkdir()
    source = f'[[source]]\ndriver = "bitscope"\nlinks = ["{root}/absent"]\n'
    config.write_text(f'node = "n1"\nstate_dir = "{state}"\n[mqtt]\nurl = "{mosquitto.url}"\n{source}')
    state.mkdir(parents=True)
    shutil.copy(ROOT / "tests/release/e61db7c/spool.db", state)
    mosquitto.stop()
    upgrade = bundle(tmp_path / "2", "2.0")  # first, since the release compiles its kernels for as long as it runs
    install(bundle(tmp_path / "1", "0.1.0", tree=released))
    assert ask_status(state)["version"] == "0.1.0"
    cli("spool", "--config", config, "--out", tmp_path / "backlog.jsonl")
    backlog = {record["id"] for record in json_lines((tmp_path / "backlog.jsonl").read_text())}
    install(upgrade)
    mosquitto.start()
    until(lambda: backlog <= {one["id"] for kind in ("frames", "metrics", "events") for one in collector.records(kind)})
    assert len(backlog) > 25 and ask_status(state)["version"] == "2.0"


def test_a_32_bit_system_is_told_why_not(scratch):
    root, tools, install = scratch
    (tools / "getconf").write_text("#!/bin/sh\necho 32\n"), (tools / "getconf").chmod(0o755)
    assert "32-bit" in install(ROOT / "deploy/install.sh", status=2) and not (root / "opt").exists()
