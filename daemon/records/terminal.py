"""What a command says beside its results, and how it hears Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable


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


def report(event: str, details: Fields) -> None:
    tell(f"{event}: " + ", ".join(f"{key} {value}" for key, value in details.items() if value is not None))
