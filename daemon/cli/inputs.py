"""The input options of `decode` and `inspect`, and the reading of one capture through the pipeline."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import click

from gridsniff.daemon.cli.common import HERTZ, RATE, number_type
from gridsniff.daemon.config import host_name
from gridsniff.daemon.records import Envelope
from gridsniff.daemon.signals import SIGNALS, SignalOptions
from gridsniff.daemon.validation import checked
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.capture import Capture, Progress
from gridsniff.hw.captures.reader import FORMATS, Input, read_capture


@dataclass(frozen=True)
class InputOptions:
    signal: str
    options: SignalOptions
    rate_hz: float | None
    center_hz: float | None
    format: str | None
    column: str | None
    inverted: bool

    def capture(self, given: Input, stack: ExitStack, progress: Progress | None = None) -> Capture:
        capture = read_capture(
            given, stack, self.rate_hz, self.center_hz, self.column, progress, SIGNALS[self.signal].usual_rate_hz
        )
        self.options.check_band(capture.rate_hz, capture.center_hz if capture.datatype.is_complex else None)
        return capture

    def blocks(self, capture: Capture, progress: Progress | None = None) -> Iterator[SampleBlock]:
        for block in capture.blocks(progress=progress):
            yield replace(block, samples=block.samples.conj()) if self.inverted else block

    def envelope(self, given: Input) -> Envelope:
        """A file's records get the same ids each time it is decoded."""
        if not given.path.is_file():
            return Envelope(host_name(), "stdin", self.signal)
        state = given.path.stat()
        mark = os.fsencode(f"{given.path.resolve()} {state.st_size} {state.st_mtime_ns}")
        return Envelope(host_name(), given.path.name, self.signal, hashlib.blake2s(mark, digest_size=8).hexdigest())


def parse_conventions(pairs: tuple[str, ...]) -> dict[str, str]:
    return {name: value for name, _, value in (pair.partition("=") for pair in pairs)}


convention_option = click.option(
    "--convention", "conventions", multiple=True, metavar="NAME=VALUE", help="Change an unconfirmed PRIME convention."
)
signal_option = click.option("--signal", type=click.Choice(list(SIGNALS)), default="prime", show_default=True)
_SIGNAL_KEYS = ("channel", "sna", "payload", "effort", "conventions", "max_offset", "samples_per_symbol")
_OPTIONS = (
    signal_option,
    click.option("--rate", type=RATE, help="Samples a second, like 250k. One line of volts is 500k by default."),
    click.option("--center", type=HERTZ, help="The frequency at the middle of a complex capture."),
    click.option("--format", metavar="F", help=f"By extension unless given: {', '.join(FORMATS)}."),
    click.option("--column", metavar="NAME|N", help="Which column of a CSV holds the signal."),
    click.option("--inverted", is_flag=True, help="The complex capture's spectrum is mirrored."),
    click.option("--channel", multiple=True, metavar="N|all", help="PRIME channel, 1 to 8; may be repeated."),
    click.option("--sna", multiple=True, metavar="ADDR", help="A PRIME subnet's address; may be repeated."),
    click.option("--payload", type=click.Choice(["full", "headers"]), help="headers leaves application bytes out."),
    click.option(
        "--effort", type=number_type("n", float, 0, 100), help="Budget of the coherent detector; 0 turns it off."
    ),
    click.option("--max-offset", metavar="HZ", help="PRIME behind a converter: search this far for the carrier."),
    convention_option,
    click.option(
        "--samples-per-symbol", metavar="N", help="QPSK images: if not recorded at the sender's rate. [default: 8]"
    ),
)


def _flag(key: str) -> str:
    return "--" + key.removesuffix("s").replace("_", "-")


def input_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes them on as one argument, `inputs`."""

    @wraps(command)
    def gathered(signal: str, **given: Any) -> None:
        given["conventions"] = parse_conventions(given["conventions"]) or None
        given["channel"] = [part for listed in given["channel"] for part in listed.split(",")] or None
        chosen = {key: given.pop(key) for key in _SIGNAL_KEYS}
        chosen = {key: value for key, value in chosen.items() if value not in (None, ())}
        model = SIGNALS[signal].options
        if misplaced := chosen.keys() - model.model_fields.keys():
            raise InputError(f"{_flag(min(misplaced))} does not apply to --signal {signal}")
        options = checked(model, chosen, _flag)
        named = [given.pop(key) for key in ("rate", "center", "format", "column", "inverted")]
        command(inputs=InputOptions(signal, options, *named), **given)

    for option in reversed(_OPTIONS):
        gathered = option(gathered)
    return gathered
