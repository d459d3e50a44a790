"""`watch --http`, with a real browser and a real Prometheus."""

import http.client
import json
import re
import shutil
import subprocess
from contextlib import suppress
from urllib.parse import quote

import psutil
import pytest

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.monitor.web import history
from tests.support import ROOT, cli, json_lines, needs, until
from tests.support.broker import Collector, Mosquitto
from tests.support.browser import needs_browser, open_browser
from tests.support.watcher import Watcher

HOSTILE = "<img src=//127.0.0.1:9/x onerror=document.title='run'>"
TOPICS = {"frame": "frames", "event": "events", "metrics": "metrics", "topology": "topology"}


def get(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    connection.request("GET", path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    path = tmp_path_factory.mktemp("line") / "a.sigmf-meta"
    cli("generate", "--out", path, "--meters", 8, "--seconds", 5, "--snr", 18, "--tone", "63.2k:-15", "--impulses", 15)
    return json_lines(
        cli("decode", path, "--json", "--events", "--metrics").out + cli("decode", path, "--json", "--tree").out
    )


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, records):
    """200 nodes. n7 is offline, and n3 has 2,000 meters and hostile text. Yields the page's port and the watcher."""
    folder, port = tmp_path_factory.mktemp("fleet"), free_port()
    crowd = json.loads(json.dumps(records[-1]))
    nodes = crowd["subnets"][0]["nodes"]
    nodes += [
        nodes[-1] | {"address": f"9:{n}", "parent": "0:0", "margin_db": n % 20 - 2, "serial": HOSTILE}
        for n in range(2000)
    ]
    spoilt = [records[0] | {"id": "x", "kind": "event", "event": HOSTILE, "error": HOSTILE}, crowd | {"id": "y"}]
    with (
        Mosquitto(folder) as broker,
        Watcher(broker.url, folder / "log.jsonl", "--http", str(port)) as watcher,
        Collector(broker.port) as sender,
    ):
        for number in range(200):
            name = f"n{number}"
            sender.client.publish(f"gridsniff/{name}/availability", "offline" if number == 7 else "online", 1)
            for record in [*records, *spoilt] if number == 3 else records[-2:-1]:
                record = record | {"node": name, "source": "line"}
                sender.client.publish(f"gridsniff/{name}/line/{TOPICS[record['kind']]}", json.dumps(record), 1)
        until(lambda: get(port, "/metrics")[1].count("gridsniff_covered_ratio{") == 200)
        yield port, watcher


def test_it_is_on_loopback_reads_only_and_refuses_a_foreign_host(fleet):
    port, watcher = fleet
    listening = [one.laddr for one in psutil.Process(watcher.process.pid).net_connections() if one.status == "LISTEN"]
    assert listening == [("127.0.0.1", port)]
    assert [get(port, "/fleet", Host=host)[0] for host in (f"localhost:{port}", "evil.example", "10.0.0.1")] == [
        200,
        403,
        403,
    ]
    assert get(port, "/../server.py")[0] == 404
    assert "choose another port" in cli("watch", "mqtt://127.0.0.1:9", "--http", port, status=2).err


@needs_browser
@pytest.mark.parametrize("width", [1366, 390])
def test_the_page_in_a_browser(fleet, width):
    def text(selector):
        return browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )

    with open_browser() as browser:
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get(f"http://127.0.0.1:{fleet[0]}/")
        assert until(lambda: text("#nodes a"))[:2] == ["n7", "n3"] and len(text("#nodes a")) == 200
        browser.execute_script("document.querySelectorAll('#nodes a')[1].click()")
        until(lambda: len(text("#tree button")) > 2000)
        assert len(text("#tree .none")) >= 200 and "63.2 kHz" in " ".join(text("#condition li"))
        assert HOSTILE in text("#events li")[0] and len(text("details")) == 25
        browser.execute_script("document.querySelector('#tree .none').click()")
        until(lambda: HOSTILE in text("dd"))
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        assert (browser.title, text("img"), text("#link"), browser.get_log("browser")) == ("gridsniff", [], [""], [])
        messages = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {one["params"]["request"]["url"] for one in messages if one["method"] == "Network.requestWillBeSent"}
    assert all(url.startswith((f"http://127.0.0.1:{fleet[0]}/", "data:", "chrome")) for url in asked)


def test_a_meter_has_a_history(fleet, records):
    mac = next(record["mac"] for record in records if record["kind"] == "frame")
    ((_, snr_db), *_) = json.loads(
        get(fleet[0], f"/meter?node=n3&source=line&subnet={mac['subnet']}&address={mac['sender']}")[1]
    )
    assert 5 < snr_db < 20


def test_the_history_is_bounded(records, monkeypatch):
    frame, kept = next(record for record in records if record["kind"] == "frame"), history.History()
    monkeypatch.setattr(history, "MAX_METERS", 500)
    for number in range(5000):
        monkeypatch.setattr("time.time", lambda number=number: 10.0 * number)
        kept.note(frame | {"source": "line", "node": "n"}, b"{}")
        kept.note(frame | {"source": str(number)}, b"{}")
    points = json.loads(kept.meter("n", "line", frame["mac"]["subnet"], frame["mac"]["sender"]))
    assert (
        (len(kept.sources), len(kept._meters)) == (history.MAX_SOURCES, 500)
        and 24 < len(points) <= 48
        and points[0][0] == 0
    )


@needs(shutil.which("promtool"), "prometheus")
def test_a_real_prometheus_scrapes_it_and_the_rules_fire(fleet, tmp_path):
    shutil.copy(ROOT / "deploy/prometheus/alerts.yml", tmp_path)
    sample, port = (ROOT / "deploy/prometheus/prometheus.yml").read_text(), free_port()
    (tmp_path / "p.yml").write_text("global:\n  scrape_interval: 1s\n" + sample.replace("9477", str(fleet[0])))
    alert = {"exp_labels": {"node": "n7"}, "exp_annotations": {"summary": "n7 is offline"}}
    case = {
        "interval": "1m",
        "input_series": [{"series": 'gridsniff_node_up{node="n7"}', "values": "1 0x20"}],
        "alert_rule_test": [
            {"eval_time": at, "alertname": "GridsniffNodeOffline", "exp_alerts": alerts}
            for at, alerts in (("5m", []), ("15m", [alert]))
        ],
    }
    (tmp_path / "t.yml").write_text(json.dumps({"rule_files": ["alerts.yml"], "tests": [case]}))
    for arguments in ("check config p.yml", "test rules t.yml"):
        subprocess.run(["promtool", *arguments.split()], cwd=tmp_path, check=True)
    exposed = get(fleet[0], "/metrics")[1]
    assert all(name in exposed for name in re.findall(r"gridsniff_\w+", (tmp_path / "alerts.yml").read_text()))
    assert len(exposed.splitlines()) < 200 * 20
    command = [
        "prometheus",
        "--config.file=p.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def scraped():
        with suppress(OSError, ValueError):
            return json.loads(get(port, "/api/v1/query?query=" + quote('gridsniff_stations{node="n3"}'))[1])["data"][
                "result"
            ]

    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as server:
        try:
            (found,) = until(scraped)
        finally:
            server.terminate()
    assert found["metric"]["source"] == "line" and int(found["value"][1]) > 2000
