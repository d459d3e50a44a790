"""What a signal's package holds. Each part is a module of its own, imported when it is first needed.

    __init__   SIGNAL, a `Signal`; it imports nothing heavy, as `status` reads it
    receiver   make_decoder(options, live, tap) and warm_up(); on a power line also make_searcher(options, live), for `auto`
    generator  generate(recipe)
    loads      LOADS, for `bench`
    stages     VIEW, for `inspect`

These may be left out:

    options    Options: its configuration keys
    flags      DECODE, GENERATE, LAB: its command-line options
    text       TEXT: its records in words
    outputs    OUTPUTS: where bulk content goes
    replay     Replay(options, envelope), for logs of frames
    preambles  count(block), on a power line: how many it holds; BandFinder(), for its bands that are not decoded
    packets    Packets(): finds its PDUs in a pcap
    deciphering  Decipherer(keyring): reads its frame records again, with keys
    dissector  source(): a Lua dissector for Wireshark
    evidence   observations(frame): what a frame shows of a meter, for the history
    night      simulate(scenario, recipe), for `generate`
    curves     LAB, for `ber`
    survey     Survey(), for `survey`
    demo       line(), for `demo`
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from gridsniff.daemon.records.text import Text
from gridsniff.dsp.stream import Array, Decoder, Tap

if TYPE_CHECKING:
    from gridsniff.daemon.signals.options import SignalOptions


@dataclass(frozen=True)
class Flag:
    """A command-line option. Signals may share one by its name."""

    name: str
    key: str
    help: str
    kind: type = str  # or int, float, bool, Path; dict takes NAME=VALUE, and list splits at commas
    choices: tuple[Any, ...] = ()
    limits: tuple[float, float] | None = None
    default: Any = None
    repeated: bool = False
    metavar: str | None = None


@dataclass(frozen=True)
class Load:
    """Samples that `bench` decodes against the clock."""

    name: str
    rate_hz: float
    samples: Callable[[], Iterator[Array]]
    seconds: float


@dataclass(frozen=True)
class Signal:
    package: str
    product: str  # the kind of record that means something was decoded
    shown: tuple[str, ...]  # the kinds that `decode` prints
    outputs: tuple[str, ...] = ()  # what `--out` takes, besides .jsonl and .txt
    radio: dict[str, float] = field(default_factory=dict)  # defaults for a radio's keys
    usual_rate_hz: float | None = None  # for a file that states none
    metrics_every_s: float = float("inf")  # in `decode`

    @property
    def is_on_a_line(self) -> bool:
        return self.radio.get("frequency") == 0

    def part(self, module: str, name: str, default: Any = None) -> Any:
        path = f"{self.package}.{module}"
        return getattr(import_module(path), name, default) if find_spec(path) else default

    @cached_property
    def text(self) -> Text:
        return self.part("text", "TEXT") or Text()

    @cached_property
    def options(self) -> "type[SignalOptions]":
        from gridsniff.daemon.signals.options import SignalOptions

        return self.part("options", "Options") or SignalOptions

    def flags(self, command: str) -> tuple[Flag, ...]:
        return tuple(self.part("flags", command, ()))

    def make_decoder(self, options: "SignalOptions", live: bool = False, tap: Tap | None = None) -> Decoder:
        decoder: Decoder = self.part("receiver", "make_decoder")(options, live, tap)
        return decoder

    def compile(self) -> None:
        """Runs the receiver's kernels once, so that compiling is over before real samples arrive."""
        self.part("receiver", "warm_up")()
