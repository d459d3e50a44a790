import pytest

from gridsniff.daemon.node.config import load_config
from tests.support import ROOT, cli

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
        assert config.node == f"gridsniff-{letter * 8}" == (root / "etc/hostname").read_text().strip()
        assert config.mqtt.read_password() == "hunter2" and config.mqtt.password_file.stat().st_mode & 0o777 == 0o640
        assert [path.name for path in boot.iterdir()] == ["gridsniff-result.txt"]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (SAMPLE, "example broker"),
        (EDITED.replace("links", "link"), "did you mean"),
        (EDITED.replace("#ca_file", "ca_file"), "put the file ca.pem"),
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
