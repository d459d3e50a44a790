"""Keeps the manual in step with the product."""

import json
import re
from importlib import import_module

import pytest

from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node import config
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.hw.drivers import DRIVERS
from tests.support import ROOT, validate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(language):
    return [text for page in PAGES for text in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], anchor
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()


def test_commands_have_the_options_that_the_examples_give():
    calls = re.findall(r"(?<![-\w])gridsniff ([a-z]+)([^|&#\n]*)", "".join(examples("sh")))
    assert len(calls) > 20
    for name, words in calls:
        options = import_module(f"gridsniff.daemon.cli.{name}").command.params
        assert set(re.findall(r"--[\w-]+", words)) <= {flag for option in options for flag in option.opts}


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_prose_says_sniffer_or_meter(page):
    prose = re.sub(r'```.*?```|`[^`]*`|"[Nn]ode"|\]\([^)]*\)', "", page.read_text(), flags=re.DOTALL)
    assert not re.findall(r".{0,30}(?<![Bb]ase\s)(?<!local )\b[Nn]odes?\b.{0,30}", prose)


def test_the_configurations_load(tmp_path):
    for text in examples("toml"):
        (path := tmp_path / "a.toml").write_text(text)
        assert config.load_config(path).sources


def test_every_key_is_described():
    models = [config._Top, config._SourceKeys, config.SpoolSettings, config.HistorySettings, MqttSettings]
    models += [driver.settings for driver in DRIVERS.values()] + [signal.options for signal in SIGNALS.values()]
    described = set(re.findall(r"`(\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert {key for model in models for key in model.model_fields} <= described


def test_the_sample_record_fits_its_schema():
    (text,) = examples("json")
    assert validate(json.loads(text))["kind"] == "frame"
