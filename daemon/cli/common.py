"""Option types and small comforts that several commands share."""

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable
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


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def stop_event() -> threading.Event:
    """Set by Ctrl-C or SIGTERM, for commands that must tidy up."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    return stop


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float | None], None]]:
    """Shown only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, whole: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda done, whole: bar.update(task, completed=done, total=whole)
