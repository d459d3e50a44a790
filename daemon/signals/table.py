"""The table of signals. A new one is a package here and a line below."""

from importlib import import_module

from gridsniff.daemon.records.text import Text
from gridsniff.daemon.signals.parts import Signal
from gridsniff.dsp.stream import Fields

_PACKAGES = {
    "prime": "prime",
    "g3": "g3",
    "isdbt": "isdbt",
    "qpsk-image": "qpsk_image",
    "bpsk": "bpsk",
    "am": "am",
}

SIGNALS: dict[str, Signal] = {name: import_module(f"{__package__}.{path}").SIGNAL for name, path in _PACKAGES.items()}
DEFAULT_SIGNAL = next(iter(SIGNALS))
AUTO = "auto"
DECODERS: dict[str, Signal] = {
    AUTO: import_module(f"{__package__}.{AUTO}").SIGNAL
} | SIGNALS  # all that can be listened for
_ANY_TEXT = Text()


def text_for(record: Fields) -> Text:
    """Also for a signal that only a later release knows, and for a status, which has none."""
    return SIGNALS[name].text if (name := record.get("signal")) in SIGNALS else _ANY_TEXT


def line_signals() -> list[str]:
    return [name for name, signal in SIGNALS.items() if signal.is_on_a_line]


def neighbours(name: str) -> list[str]:
    """The other signals that the same power line may carry."""
    return [other for other in line_signals() if other != name] if name in line_signals() else []
