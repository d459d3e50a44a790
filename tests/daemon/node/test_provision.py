import getpass
import shutil
import subprocess
from pathlib import Path

import pytest
import trustme

from gridsniff.daemon.node import state_dir
from gridsniff.daemon.node.config import load_config
from tests.support import ROOT, cli, needs

SAMPLE = (ROOT / "config/relay.toml").read_text()
EDITED = (
    SAMPLE.replace("broker.example", "127.0.0.1")
    .replace("#username", "username")
    .replace("#password_file", "password_file")
)


def card(root, machine_id, config, name="gridsniff.toml"):
    (boot := root / "boot/firmware").mkdir(parents=True), (root / "etc").mkdir()
    (root / "etc/hostname").write_text("raspberrypi\n"), (root / "etc/machine-id").write_text(machine_id * 32 + "\n")
    (boot / name).write_bytes(config.replace("\n", "\r\n").encode("utf-16"))
    (boot / "mqtt-password").write_text("hunter2\r\n")
    return boot


def test_the_first_boot_moves_secrets_and_names_each_node(tmp_path):
    for letter, name in (("a", "gridsniff.toml"), ("b", "GRIDSNIFF.toml.txt")):
        boot = card(root := tmp_path / letter, letter, EDITED, name)
        cli("provision", "--root", root)
        config = load_config(root / "etc/gridsniff/gridsniff.toml")
        assert config.node == "feeder-7" and f"gridsniff-{letter * 8}" == (root / "etc/hostname").read_text().strip()
        assert config.mqtt.read_password() == "hunter2" and config.mqtt.password_file.stat().st_mode & 0o777 == 0o640
        assert [path.name for path in boot.iterdir()] == ["gridsniff-result.txt"]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (SAMPLE, "example broker"),
        (EDITED.replace("links", "link"), "did you mean"),
        (EDITED.replace("#ca_file", "ca_file"), "put the file ca.pem"),
        (EDITED.replace('#ca_file = "ca.pem"', 'ca_file = "mqtt-password"'), "cannot use ca_file mqtt-password"),
        ('state_dir = "/home/pi/state"\n' + EDITED, "may write only below"),
    ],
)
def test_a_mistake_changes_nothing_and_is_explained_on_the_card(tmp_path, config, cause):
    boot = card(tmp_path, "a", config)
    cli("provision", "--root", tmp_path, status=2)
    assert cause in (boot / "gridsniff-result.txt").read_text()
    assert (
        (boot / "gridsniff.toml").exists()
        and (boot / "mqtt-password").exists()
        and not (tmp_path / "etc/gridsniff").exists()
    )


def test_with_no_username_the_node_takes_the_hosts_new_name(tmp_path):
    card(tmp_path, "a", SAMPLE.replace("broker.example", "127.0.0.1"))
    assert "This sniffer is gridsniff-aaaaaaaa." in cli("provision", "--root", tmp_path).out


def test_files_as_notepad_saves_them_are_taken(tmp_path):
    boot = card(tmp_path, "a", EDITED.replace("#ca_file", "ca_file"))
    (boot / "mqtt-password").unlink(), (boot / "mqtt-password.txt").write_bytes("hünter\r\n".encode("utf-16"))
    (boot / "CA.pem.txt").write_bytes(trustme.CA().cert_pem.bytes().decode().replace("\n", "\r\n").encode("utf-8-sig"))
    cli("provision", "--root", tmp_path)
    mqtt = load_config(tmp_path / "etc/gridsniff/gridsniff.toml").mqtt
    assert mqtt.read_password() == "hünter" and mqtt.tls_context().cert_store_stats()["x509_ca"] == 1
    assert [path.name for path in boot.iterdir()] == ["gridsniff-result.txt"]


@needs(shutil.which("ssh-keygen") and shutil.which("systemctl"), "openssh-client and systemd")
def test_a_key_on_the_card_gives_a_login_even_if_the_configuration_is_wrong(tmp_path):
    boot = card(root := tmp_path / "root", "a", SAMPLE)
    unit = "[Service]\nExecStart=/usr/sbin/sshd -D\n[Install]\nWantedBy=multi-user.target\n"
    files = {"usr/sbin/sshd": "", "usr/lib/systemd/system/ssh.service": unit, "etc/ssh/sshd_config": ""}
    for name, text in (files | {f"etc/{table}": "" for table in ("passwd", "shadow", "group", "gshadow")}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True), (root / name).write_text(text)
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "a", "-f", tmp_path / "key"], check=True)
    for content, cause in (
        ((tmp_path / "key").read_text(), "private key"),
        ((tmp_path / "key.pub").read_text()[:60], "whole"),
    ):
        (boot / "authorized_keys.txt").write_text(content)
        assert cause in cli("provision", "--root", root, status=2).err and not (root / "home").exists()
    (boot / "authorized_keys.txt").write_bytes(
        (tmp_path / "key.pub").read_text().replace("\n", "\r\n").encode("utf-16")
    )
    assert "engineer can log in" in cli("provision", "--root", root, status=2).err
    assert (root / "home/engineer/.ssh/authorized_keys").read_text() == (tmp_path / "key.pub").read_text()
    assert (root / "etc/shadow").read_text().startswith("engineer:*:") and (
        root / "etc/ssh/ssh_host_ed25519_key"
    ).exists()
    assert (root / "etc/systemd/system/multi-user.target.wants/ssh.service").is_symlink()


def test_another_state_dir_is_made_and_the_unit_may_write_there(tmp_path, monkeypatch):
    monkeypatch.setattr(state_dir, "SERVICE_USER", getpass.getuser())
    state_dir.prepare(tmp_path / "disk/state")
    assert (tmp_path / "disk/state").stat().st_mode & 0o777 == 0o750
    unit = (ROOT / "systemd/gridsniff.service").read_text()
    assert f"\nReadWritePaths={' '.join('-' + path for path in state_dir.UNIT_WRITES_BELOW)}\n" in unit
    assert "ExecStartPre=-+/opt/gridsniff/current/bin/gridsniff provision --state-dir" in unit
    assert not state_dir.unit_advice(Path("/mnt/usb/a")) and "ReadWritePaths=/opt/a" in state_dir.unit_advice(
        Path("/opt/a")
    )
