"""The page, with a real browser, a real broker and a real Prometheus."""

import http.client
import json
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import quote

import psutil
import pytest
from selenium.webdriver import ActionChains, Keys

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.dsp.sim.night import Scenario
from gridsniff.dsp.timestamps import iso_time, unix_time
from tests.support import ROOT, cli, launch, needs, until
from tests.support.broker import Mosquitto, Sender
from tests.support.browser import needs_browser, open_browser
from tests.support.nights import simulate
from tests.support.node import Node
from tests.support.watcher import Watcher

pytestmark = pytest.mark.xdist_group("page")
HOSTILE = "<img src=//127.0.0.1:9/x onerror=document.title='run'>"
NODES = 606


def get(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request("GET", path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def api(port, question):
    return json.loads(get(port, "/api/" + question)[1])


def night(node, standard, start_s, *faults):
    """Half an hour, with few beacons."""
    made, records = simulate(Scenario(12, 1800, faults, period_s=30, seed=6), standard, node, start_s)
    return made, [one for n, one in enumerate(records) if (one.get("mac") or {}).get("type") != "beacon" or n % 6 == 0]


def noisy(metrics, start_s):
    """After 15 minutes the floor rises by 14 dB, and half the frames fail. No record comes in the sixth minute."""
    for record in metrics:
        if not 300 < (offset_s := record["offset_s"]) <= 360:
            results = {"ok": 20, "bad": 20 * (offset_s > 900), "unchecked": 0}
            more = {"noise_floor_db": -48 + 14 * (offset_s > 900), "frames": record["frames"] | {"by_result": results}}
            yield record | more | {"node": "noisy", "time": iso_time(start_s + offset_s)}


def two_sources(now_s, metrics):
    blank = dict.fromkeys(("eui48", "switch_id", "snr_db", "beacon_loss", "retransmission_rate"))
    for source, count in (("big", 1500), ("small", 12)):
        nodes = [
            blank
            | {
                "address": f"0:{n}",
                "role": "terminal",
                "parent": "0:0",
                "sid": 0,
                "lnid": n,
                "serial": f"{source}{n}",
                "frames": 0,
                "state": "active",
            }
            for n in range(1, count + 1)
        ]
        yield Envelope("two", source, "prime").wrap(
            "topology", {"subnets": [{"subnet": source, "sna": None, "version": "1.4", "nodes": nodes}]}, now_s
        )
        yield metrics | {"node": "two", "source": source, "id": source}
    sources = [{"name": "big"}, {"name": "small", "device": {"scopes": [{"link": "/dev/b"}]}}]
    yield {
        "schema": 1,
        "kind": "status",
        "node": "two",
        "time": iso_time(now_s),
        "spool": {"waiting": 0},
        "sources": sources,
        "problems": ["scope /dev/b: it is unplugged"],
    }


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Each site delivers half an hour at once, as after an outage."""
    folder, port, start_s = tmp_path_factory.mktemp("fleet"), free_port(), time.time() - 1800
    prime, records = night("prime", "1.3.6", start_s, ("switch_lost", 900.0), ("fading", 300.0), ("flapping", 100.0))
    metrics = [one for one in records if one["kind"] == "metrics"]
    events = [
        ("scope_failed", {"link": "/dev/a", "error": HOSTILE}, 1700),
        ("service_started", {"unclean_stop": False}, 1600),
        ("records_dropped", {"dropped": 1}, 1750),
    ]
    records += [
        Envelope("prime", "line", "prime").wrap("event", {"event": name, **more}, start_s + at_s)
        for name, more, at_s in events
    ]
    records += [
        *night("g3", "g3", start_s, ("meter_lost", 900.0))[1],
        *noisy(metrics, start_s),
        *two_sources(start_s + 1799, metrics[-1]),
    ]
    records += [metrics[-1] | {"node": f"n{number}"} for number in range(NODES - 5)]
    (folder / "list.csv").write_text(f'serial,street\nSIM0000000005,"Calle Mayor {HOSTILE}"\n')
    with (
        Mosquitto(folder) as broker,
        Watcher(
            broker.url, folder / "w", "--http", str(port), "--meters", folder / "list.csv", keeps_log=False
        ) as watcher,
        Sender(broker.port) as sender,
    ):
        sender.say("n7", "offline")
        sender.send(records)
        until(lambda: get(port, "/metrics")[1].count('verdict="good"') == NODES, 150)
        yield SimpleNamespace(port=port, watcher=watcher, night=prime, start_s=start_s)


class Page:
    def __init__(self, browser, port):
        self.browser, self.url = browser, f"http://127.0.0.1:{port}/"

    def text(self, selector):
        return self.browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )

    def open(self, route, heading):
        self.browser.get(f"{self.url}#/{route}")
        until(lambda: heading in "".join(self.text("h1")))

    def click(self, words):
        self.browser.execute_script(
            "[...document.links].find(link => link.textContent === arguments[0]).click()", words
        )

    def traces(self, number):
        return until(lambda: self.browser.execute_script(f"return document.querySelectorAll('.chart')[{number}]?.data"))


@pytest.fixture(scope="module")
def browser():
    with open_browser() as opened:
        opened.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
        yield opened


@pytest.fixture
def page(browser, fleet):
    browser.get("about:blank")
    browser.get_log("browser"), browser.get_log("performance")
    yield (opened := Page(browser, fleet.port))
    assert not browser.get_log("browser") and not opened.text("img")
    messages = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {one["params"]["request"]["url"] for one in messages if one["method"] == "Network.requestWillBeSent"}
    assert all(url.startswith((opened.url, "data:", "chrome")) for url in asked)


def test_it_is_on_loopback_reads_only_and_refuses_a_foreign_host(fleet):
    listening = [
        one.laddr for one in psutil.Process(fleet.watcher.process.pid).net_connections() if one.status == "LISTEN"
    ]
    assert listening == [("127.0.0.1", fleet.port)]
    hosts = (f"localhost:{fleet.port}", "evil.example", "10.0.0.1")
    assert [get(fleet.port, "/api/fleet", Host=host)[0] for host in hosts] == [200, 403, 403]
    assert get(fleet.port, "/../server.py")[0] == 404 and "Unix seconds" in api(fleet.port, "fleet?since=nan")["error"]
    assert "choose another port" in cli("watch", "mqtt://127.0.0.1:9", "--http", fleet.port, status=2).err


@needs_browser
def test_the_fleet_is_ranked_by_harm_and_every_site_can_be_reached(page):
    page.open("", "Fleet")
    rows = page.text("tbody tr")
    assert rows[0].startswith("noisy") and re.search(
        r"Broadband noise raised the noise by 14 dB, and 50% of the frames failed. since 20", rows[0]
    )
    assert [name.split(" /")[0] for name in page.text("tbody a")[1:3]] == ["prime", "n7"]

    def names():
        for number in "1234":
            page.open(f"?page={number}", "Fleet")
            until(lambda number=number: page.text("nav b") == [f"{number} "])
            yield from page.text("tbody a")

    until(lambda: len(set(names())) == NODES)  # the ranking is live, so a site may change pages meanwhile


def test_each_source_is_told_apart(fleet):
    sites = {site["source"]: site for site in api(fleet.port, "fleet")["sites"] if site["node"] == "two"}
    assert [sum(sites[name]["verdicts"].values()) for name in ("big", "small")] == [1500, 12]
    assert [any("unplugged" in words for words in sites[name]["concerns"]) for name in ("big", "small")] == [
        False,
        True,
    ]


@needs_browser
def test_a_backlog_is_drawn_at_its_own_times_and_a_minute_without_records_is_a_gap(page, fleet):
    page.open("site?node=noisy&source=line", "noisy")
    cover = page.traces(1)[0]
    offsets_s = [unix_time(f"{local}+05:30") - fleet.start_s for local in cover["x"]]
    assert offsets_s[0] < 20 and max(offsets_s) > 1770 and len(offsets_s) > 80
    assert [
        300 < offset_s < 360
        for offset_s, share in zip(offsets_s, cover["y"], strict=True)
        if share is None and offset_s < 1700
    ] == [True]


@needs_browser
@pytest.mark.parametrize(("width", "scheme"), [(1366, "light"), (390, "dark")])
@pytest.mark.parametrize("node", ["prime", "g3"])
def test_from_a_site_to_a_meter_by_a_link_that_lasts(page, fleet, node, width, scheme):
    page.browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride",
        {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500},
    )
    page.browser.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
    )
    page.open(f"site?node={node}&source=line", node)
    assert page.traces(3)[0]["type"] == "heatmap" and "lost since" in page.text("article h3")[0]
    assert page.browser.execute_script("return document.documentElement.scrollWidth") <= width
    page.click(name := page.text("article:first-of-type .links a")[-1])
    until(lambda: page.text("h1") == [f"{name} failing"])
    page.browser.refresh()
    until(lambda: page.text("h1") == [f"{name} failing"])
    route = dict(zip(page.text("dt"), page.text("dd"), strict=True))["Route"]
    assert route.endswith("the base node") and ("(failing)" in route) == (node == "prime")
    assert len(page.text("section:last-child tbody tr")) == 12 and sum(page.traces(0)[0]["y"]) > 5
    assert page.browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert (
        page.browser.execute_script("return getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)"
    ) == (scheme == "light")


def test_a_link_by_address_keeps_to_the_meter_that_had_it(fleet):
    flapping = next(fault for fault in fleet.night.faults if fault.cause == "flapping").meters[0]
    shown = api(
        fleet.port, f"meter?node=prime&source=line&meter={'/'.join(flapping.addresses[0])}&from={fleet.start_s + 60}"
    )
    assert shown["meter"]["serial"] == flapping.serial and len(shown["registrations"]) == len(flapping.addresses) > 3


@needs_browser
def test_the_meters_sort_by_their_figures(page, fleet):
    page.open("site?node=prime&source=line", "prime")
    page.click("Margin")
    until(lambda: "▲" in "".join(page.text("th")))
    margins_db = [float(cell.split()[0]) for cell in page.text("td[data-label=Margin]")]
    assert margins_db == sorted(margins_db) and len(margins_db) == 12 and "sort=Margin" in page.browser.current_url


@needs_browser
def test_events_are_sentences_in_order_and_in_the_readers_zone(page, fleet):
    page.open("site?node=prime&source=line", "prime")
    events = list(zip(page.text("td[data-label=Time]"), page.text("td[data-label='What happened']"), strict=True))
    own = [(at, words) for at, words in events if not words.startswith(("Meter", "The station"))]
    assert [words for _, words in own] == [
        "The sniffer has dropped 1 record in all.",
        f"The scope on /dev/a failed: {HOSTILE}.",
        "The service started.",
    ]
    assert own[2][0].endswith("GMT+5:30") and unix_time(own[2][0][:19] + "+05:30") == pytest.approx(
        fleet.start_s + 1600, abs=1
    )
    assert events == sorted(events, key=lambda event: event[0], reverse=True) and len(page.text("thead")) == len(
        page.text("table")
    )


@needs_browser
def test_focus_stays_through_refreshes_and_the_keyboard_works(page):
    page.open("", "Fleet")
    keys = ActionChains(page.browser)
    while not page.browser.execute_script("return document.activeElement.closest('tbody')"):
        keys.send_keys(Keys.TAB).perform()
    focused, said = page.browser.switch_to.active_element, page.text("tbody tr")[0]
    until(
        lambda: (
            page.browser.execute_script(
                "return performance.getEntriesByType('resource').filter(one => one.name.includes('api/')).length"
            )
            > 2
        )
    )
    assert page.browser.switch_to.active_element == focused and said.startswith("noisy")
    keys.send_keys(Keys.ENTER).perform()
    until(lambda: page.text("h1") == ["noisy / line"])


@needs_browser
def test_search_and_what_is_not_there(page, fleet):
    meter = fleet.night.meters[4]
    for asked in ("calle mayor", meter.eui.hex("-").upper(), meter.addresses[-1][1], "0000000005"):
        page.open(f"search?q={quote(asked)}", asked)
        assert any("SIM0000000005" in row and "prime / line" in row and HOSTILE in row for row in page.text("tbody tr"))
    page.browser.find_element("id", "q").clear()
    page.browser.find_element("id", "q").send_keys("100%_\n")
    until(lambda: "No meter or site matches" in page.text("main")[0])
    page.open("site?node=nowhere", "Nothing to show")
    assert "There is no sniffer named “nowhere”" in page.text("main")[0]


def test_a_range_and_the_sites_report(fleet):
    early = f"node=prime&source=line&since={fleet.start_s}&until={fleet.start_s + 600}"
    assert "switch_lost" not in [one["cause"] for one in api(fleet.port, "site?" + early)["findings"]]
    assert not next(site for site in api(fleet.port, "fleet?" + early)["sites"] if site["node"] == "noisy")["findings"]
    html, table = (get(fleet.port, f"/report.{kind}?node=prime&zone=Europe/Madrid")[1] for kind in ("html", "csv"))
    assert "Switch lost" in html and HOSTILE not in html and table.count("switch_lost") >= 2


@contextmanager
def site(tmp_path, broker, capture, port):
    with Node(tmp_path, broker.url, {"driver": "file", "path": capture, "loop": True}) as node:
        options = ("--history", tmp_path / "h.sqlite", "--http", str(port))
        with Watcher(broker.url, tmp_path / "w", *options, keeps_log=False) as watcher:
            until(lambda: [one["availability"] for one in api(port, "fleet")["sites"]] == ["online"])
            yield node, watcher


@needs_browser
def test_a_real_node_through_a_dead_broker_a_stopped_watcher_and_a_restart(
    tmp_path, mosquitto, subnet_capture, browser
):
    page = Page(browser, port := free_port())
    with site(tmp_path, mosquitto, subnet_capture[0], port) as (node, watcher):
        page.open("", "Fleet")
        node.until(lambda status: status["sources"][0]["frames"] > 20)
        mosquitto.stop()
        outage_s = time.time()
        until(
            lambda: (
                "no link to its broker" in page.text("#notices")[0]
                and page.text("td[data-label=Sniffer]") == ["unknown"]
            )
        )
        exposed = get(port, "/metrics")[1]
        assert (
            "gridsniff_watch_connected 0" in exposed
            and "gridsniff_node_up{" not in exposed
            and "gridsniff_covered_ratio{" not in exposed
        )
        watcher.process.send_signal(signal.SIGSTOP)
        until(lambda: "does not answer" in page.text("#notices")[0])
        assert browser.execute_script("return getComputedStyle(notices).position") == "sticky"
        watcher.kill()
        mosquitto.start()
        back_s = time.time()
        watcher.start()
        until(lambda: page.text("#notices") == [""] and page.text("td[data-label=Sniffer]") == ["online"])

        def heard_meanwhile():
            series = api(port, f"site?node=n1&since={outage_s}&until={back_s}").get("series", [])
            return sum(point.get("frames", 0) > 0 for point in series) >= back_s - outage_s - 2

        until(heard_meanwhile)
        assert node.stop() == 0
        stopped_s = time.time()
        until(lambda: page.text("td[data-label=Sniffer]") == ["offline"])
        watcher.stop()
        time.sleep(max(0.0, stopped_s + 4 - time.time()))
        watcher.start()
        assert api(port, "fleet")["sites"][0]["heard_s"] == pytest.approx(stopped_s, abs=3)
        assert float(until(lambda: re.findall(r"quiet_seconds{.*} (.+)", get(port, "/metrics")[1]))[0]) >= 3.5
    server = launch("serve", tmp_path / "h.sqlite", "--http", port, log=tmp_path / "serve.log")
    try:
        until(lambda: "the page is at" in (tmp_path / "serve.log").read_text())
        shown = api(port, "site?node=n1")
        assert len(shown["meters"]) >= 4 and shown["availability"] in ("offline", "unknown")
    finally:
        server.kill()
        browser.get("about:blank")


@needs(shutil.which("promtool"), "prometheus")
def test_a_real_prometheus_scrapes_it_and_the_rules_fire(fleet, tmp_path):
    shutil.copy(ROOT / "deploy/prometheus/alerts.yml", tmp_path)
    sample, port = (ROOT / "deploy/prometheus/prometheus.yml").read_text(), free_port()
    (tmp_path / "p.yml").write_text("global:\n  scrape_interval: 1s\n" + sample.replace("9477", str(fleet.port)))
    alert = {"exp_labels": {"node": "n7"}, "exp_annotations": {"summary": "n7 is offline"}}
    case = {
        "interval": "1m",
        "input_series": [{"series": 'gridsniff_node_up{node="n7"}', "values": "1 0x20"}],
        "alert_rule_test": [
            {"eval_time": at, "alertname": "GridsniffNodeOffline", "exp_alerts": alerts}
            for at, alerts in (("5m", []), ("15m", [alert]))
        ],
    }
    lost = {"series": "gridsniff_watch_connected", "values": "1 0x20"}
    quiet = [
        {"series": f'gridsniff_node_{name}{{node="n1"}}', "values": values}
        for name, values in (("up", "1x20"), ("quiet_seconds", "0+60x20"))
    ]
    case["input_series"] += [lost, *quiet]
    for name, labels, summary in (
        ("GridsniffBrokerLost", {}, "The watcher has lost its broker, so nothing is known of the fleet"),
        ("GridsniffNodeQuiet", {"node": "n1"}, "n1 seems online, but sends nothing"),
    ):
        fired = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}]
        case["alert_rule_test"] += [
            {"eval_time": at, "alertname": name, "exp_alerts": alerts} for at, alerts in (("1m", []), ("15m", fired))
        ]
    (tmp_path / "t.yml").write_text(json.dumps({"rule_files": ["alerts.yml"], "tests": [case]}))
    for arguments in ("check config p.yml", "test rules t.yml"):
        subprocess.run(["promtool", *arguments.split()], cwd=tmp_path, check=True)
    exposed = get(fleet.port, "/metrics")[1]
    assert all(name in exposed for name in re.findall(r"gridsniff_\w+", (tmp_path / "alerts.yml").read_text()))
    assert len(exposed.splitlines()) < NODES * 24
    command = [
        "prometheus",
        "--config.file=p.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def scraped():
        with suppress(OSError, ValueError):
            return json.loads(
                get(port, "/api/v1/query?query=" + quote('gridsniff_stations{node="two",source="big"}'))[1]
            )["data"]["result"]

    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as server:
        try:
            (found,) = until(scraped)
        finally:
            server.terminate()
    assert found["metric"]["source"] == "big" and int(found["value"][1]) == 1500
