"""The input options of `decode` and `inspect`."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import click

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.cli.common import HERTZ, RATE
from gridsniff.daemon.cli.flags import SignalFlags, signal_option, with_options
from gridsniff.daemon.config.validation import checked
from gridsniff.daemon.signals.table import AUTO, DECODERS, line_signals
from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.inputs import FORMATS

_FLAGS = SignalFlags("DECODE")
_OPTIONS = (
    signal_option(AUTO),
    click.option("--rate", type=RATE, help="Samples a second, like 250k. One line of volts is 500k by default."),
    click.option("--center", type=HERTZ, help="The frequency at the middle of a complex capture."),
    click.option("--format", metavar="F", help=f"By extension unless given: {', '.join(FORMATS)}."),
    click.option("--column", metavar="NAME|N", help="Which column or channel holds the signal; I,Q takes two."),
    click.option("--inverted", is_flag=True, help="The complex capture's spectrum is mirrored."),
    *_FLAGS.options,
)


def _implied(chosen: dict[str, Any]) -> str:
    """An option that only one signal takes, such as --channel, names that signal."""
    for name in (AUTO, *line_signals()):
        with suppress(InputError):
            checked(DECODERS[name].options, chosen, str)
            return name
    return line_signals()[0]


def input_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes them on as one argument, `inputs`."""

    @wraps(command)
    def gathered(signal: str, **given: Any) -> None:
        chosen = {key: value for key, value in _FLAGS.take(given).items() if value not in (None, (), [], {})}
        signal = _implied(chosen) if signal == AUTO else signal
        model = DECODERS[signal].options
        if misplaced := chosen.keys() - model.model_fields.keys():
            raise InputError(f"{_FLAGS.name_of(min(misplaced))} does not apply to --signal {signal}")
        options = checked(model, chosen, _FLAGS.name_of)
        named = [given.pop(key) for key in ("rate", "center", "format", "column", "inverted")]
        command(inputs=InputOptions(signal, options, *named), **given)

    return with_options(_OPTIONS, gathered)
