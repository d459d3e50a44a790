import pytest

from gridsniff.daemon.node.config import load_config
from gridsniff.dsp.errors import InputError
from tests.support import ROOT, cli

LEAST = """\
node = "feeder-7"  # Müller's
[mqtt]
url = "mqtt://127.0.0.1:1883"
[[source]]
name = "line"
signal = "prime"
driver = "bitscope"
links = ["/dev/pts/90", "/dev/pts/91"]
"""


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_every_sample_loads(path):
    assert load_config(path).sources


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    (path := tmp_path / "c.toml").write_bytes(LEAST.replace("\n", "\r\n").encode(encoding))
    config = load_config(path)
    assert (config.node, config.sources[0].settings.rate, config.mqtt.metrics_interval_s) == ("feeder-7", 250e3, 10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("links", "link", "1 link: no such key here; did you mean 'links'"),
        ("driver", "drivr", "drivr: no such key here; did you mean 'driver'"),
        ('"bitscope"', '"BitScope"', "did you mean 'bitscope'"),
        ("[mqtt]", "[MQTT]", "did you mean 'mqtt'"),
        ("[[source]]", "[source]", "double brackets"),
        ("feeder-7", "a/#", "node: it becomes part of a topic"),
        ("mqtt://", "http://user:hunter2@", "url: write it like mqtt://host"),
        ("[mqtt]", '[mqtt]\npasword = "hunter2"', "did you mean 'password'"),
        ("[mqtt]", '[mqtt]\nmetrics_interval_s = "often"', "metrics_interval_s: must be a valid number"),
        ("[mqtt]", '[mqtt]\nca_file = "ca.pem"', "mqtts://"),
        ("links", 'rate = "100k"\nlinks', "rate: the sample rate, 100 kS/s, is too low"),
        ("links", "rate = 251000\nlinks", "the nearest is 250 kS/s"),
        ("links", 'sna = "00:80"\nlinks', "sna: '00:80' is not a subnet address"),
        ("links", 'payload = "headers"\nevidence_mb = 5\nlinks', "evidence_mb: samples hold the bytes"),
        ("pts/91", "pts/90", "same scope twice"),
        ('"line"', "line", "line 5"),
        ("node", 'version = "1"\nnode', "version: this is a number; take the quotes away"),
        ('name = "line"', 'name\u00a0= "line"', "that line has a no-break space"),
        ("node", "version = 2\nnode", "version: must be 1"),
    ],
)
def test_a_mistake_names_its_key_and_fix_and_no_secret(tmp_path, old, new, message):
    (path := tmp_path / "c.toml").write_text(LEAST.replace(old, new, 1))
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert message in str(caught.value) and "hunter2" not in str(caught.value)


def test_one_stray_byte_spoils_nothing_else_and_a_doubt_is_said(tmp_path):
    text, path = LEAST.replace("[mqtt]", '[mqtt]\nusername = "a"\npassword = "hünter"').encode(), tmp_path / "c.toml"
    path.write_bytes(text + b"# 20 \xb0C\n")
    assert (
        load_config(path).mqtt.read_password() == "hünter" and "is sound" in cli("run", "--check", "--config", path).out
    )
    path.write_bytes(text.decode().encode("cp1252"))
    said = cli("run", "--check", "--config", path).out
    assert "the value of password" in said and "UTF-8" in said and "sound" not in said and "nter" not in said
    path.write_bytes(text.replace('password = "hünter"'.encode(), b'password_file = "p"'))
    (tmp_path / "p").write_bytes("hünter".encode() + b"\xe9")
    assert load_config(path).mqtt.read_password() == "hünteré" and "/p is not UTF-8" in load_config(path).doubts()[0]
