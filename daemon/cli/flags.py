"""Turns the signals' own flags into options. Each one's help opens with the signals that take it."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import PATH, number_type
from gridsniff.daemon.signals.parts import Flag
from gridsniff.daemon.signals.table import DECODERS, SIGNALS
from gridsniff.dsp.stream import Fields

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def signal_option(default: str) -> Decorator:
    words = "What the samples hold; auto finds each power-line standard, on any channel."
    return click.option("--signal", type=click.Choice(list(DECODERS)), default=default, show_default=True, help=words)


signals_option = click.option(
    "--signal",
    "signals",
    type=click.Choice(list(DECODERS)),
    multiple=True,
    help="Only this decoder; may be repeated. [default: all]",
)


def with_options(options: Iterable[Decorator], command: Command) -> Command:
    for option in reversed(list(options)):
        command = option(command)
    return command


def _type(flag: Flag, choices: list[Any]) -> Any:
    if choices:
        return click.Choice(choices)
    if flag.limits:
        return (
            click.IntRange(int(flag.limits[0]), int(flag.limits[1]))
            if flag.kind is int
            else number_type("n", float, *flag.limits)
        )
    return {Path: PATH, int: int}.get(flag.kind)


class SignalFlags:
    def __init__(self, command: str) -> None:
        self._takers: dict[str, dict[str, Flag]] = {}
        for name, signal in SIGNALS.items():
            for flag in signal.flags(command):
                self._takers.setdefault(flag.name, {})[name] = flag
        self.flags = [next(iter(takers.values())) for takers in self._takers.values()]

    def _option(self, flag: Flag) -> Decorator:
        takers = self._takers[flag.name]
        words = f"{', '.join(takers)}: {flag.help}"
        if flag.kind is bool:
            return click.option(flag.name, flag.key, is_flag=True, help=words)
        return click.option(
            flag.name,
            flag.key,
            type=_type(flag, list(dict.fromkeys(choice for one in takers.values() for choice in one.choices))),
            multiple=flag.repeated or flag.kind in (dict, list),
            default=flag.default,
            show_default=flag.default is not None,
            metavar=flag.metavar,
            help=words,
        )

    @property
    def options(self) -> list[Decorator]:
        return [self._option(flag) for flag in self.flags]

    def take(self, given: Fields) -> Fields:
        """Removes these flags' values from `given`."""
        values = {flag.key: given.pop(flag.key) for flag in self.flags}
        for flag in self.flags:
            if flag.kind is dict:
                values[flag.key] = {
                    name: value for name, _, value in (pair.partition("=") for pair in values[flag.key])
                }
            elif flag.kind is list:
                values[flag.key] = [part for listed in values[flag.key] for part in listed.split(",")]
        return values

    def name_of(self, key: str) -> str:
        return next((flag.name for flag in self.flags if flag.key == key), key)
