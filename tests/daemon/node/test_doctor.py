import re

from gridsniff.hw.emulators.bitscope import Unit
from gridsniff.hw.emulators.rack import Rack
from tests.support import cli, json_lines, lines
from tests.support.node import Node


def findings(node, status):
    return json_lines(cli("doctor", "--config", node.config, "--json", status=status).out)


def details(found, result):
    return " | ".join(f"{finding['check']}: {finding['detail']}" for finding in found if finding["result"] == result)


def test_a_sound_node_passes_and_is_measured(tmp_path, mosquitto):
    with Rack(lines.volts(lines.frames(400)), lines.units(1), tmp_path) as rack:
        node = Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": rack.links})
        found = findings(node, 0)
        # A busy machine adds to the blind time; tests/hw/test_relay.py has its value, on a simulated clock.
        assert int(re.search(r"BS000500, blind for (\d+) ms", details(found, "ok"))[1]) >= 95
        assert re.search(r"mode stream: a relay takes \d+ scopes, and one streams", details(found, "ok"))
        with node:
            node.until_sniffing()
            assert "running in the service" in details(findings(node, 0), "ok")


def test_a_link_too_slow_to_stream_is_named_by_doctor_and_by_status(tmp_path, mosquitto):
    with Rack(lines.volts(lines.frames(400)), lines.units(1, stream_bytes_per_s=100e3), tmp_path) as rack:
        node, why = (
            Node(tmp_path, mosquitto.url, {"driver": "bitscope", "links": rack.links}),
            "mode trigger: .* not 250 kS/s",
        )
        assert re.search(why, details(findings(node, 0), "warning"))
        with node:
            node.until(lambda status: status["healthy"] and status["sources"][0]["device"]["mode"] == "trigger")
            assert re.search(why, cli("status", "--config", node.config).out)


def test_each_failure_comes_with_its_fix(tmp_path, mosquitto):
    mosquitto.stop()
    with Rack(lines.volts(lines.frames(400)), [Unit(gain=5)], tmp_path) as rack:
        source = {"driver": "bitscope", "links": [*rack.links, str(tmp_path / "absent")], "range_v": 1.1}
        node = Node(tmp_path, mosquitto.url, source, {"username": "n1", "password_file": "absent.txt"})
        failed = details(findings(node, 1), "failed")
    for fix in ("raise range_v", "check the cable", "absent.txt is missing", "broker: mqtt://127.0.0.1"):
        assert fix in failed
    node.config.write_text("nod = 1")
    assert "did you mean 'node'" in details(findings(node, 1), "failed")


def test_the_other_standard_is_named_while_the_service_runs(tmp_path):
    cli("generate", "--signal", "g3", "--seconds", 3, "--snr", 25, "--out", path := tmp_path / "g3.sigmf-meta")
    with Node(tmp_path, None, {"driver": "file", "path": path, "loop": True}) as node:
        node.until(lambda status: "carries g3" in str(status["problems"]), 30)
        assert 'the line carries g3; set signal = "g3"' in cli("doctor", "--config", node.config, status=None).out
