"""Options and their types that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.units import parse_hz

PATH = click.Path(path_type=Path)


def number_type(name: str, parse: Callable[[str], float], low: float, high: float) -> Any:
    def convert(text: str) -> float:
        value = parse(str(text))
        if not (math.isfinite(value) and low <= value <= high):
            raise InputError(f"{text} is not between {low:g} and {high:g}")
        return value

    convert.__name__ = name
    return click.types.FuncParamType(convert)


HERTZ = number_type("hz", parse_hz, -1e11, 1e11)
RATE = number_type("hz", parse_hz, 1, 2.5e9)
SECONDS = number_type("seconds", float, 0.001, 1e8)
DECIBELS = number_type("db", float, -200, 200)

config_option = click.option(
    "--config", "config_path", type=PATH, help="The configuration. [default: /etc/gridsniff/gridsniff.toml]"
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
meters_option = click.option(
    "--meters",
    type=PATH,
    metavar="TABLE",
    help="The head-end's list of meters, as CSV or .xlsx, with serials or MAC addresses.",
)
http_name_option = click.option(
    "--http-name", "http_names", multiple=True, metavar="NAME", help="A host name by which the page is reached."
)
