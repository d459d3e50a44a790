"""Keeps the sets of conventions that a line's own checks have confirmed, for each kind of frame.

Modems of several makes may share a line, so several sets can be held. A receiver tries those first, and searches
the open choices when none of them reads a frame.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar

from gridsniff.dsp.errors import InputError, require_version
from gridsniff.dsp.stream import Fields

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

STATE_VERSION = 1
_MOST_SETS = 4
_PATIENCE = 24  # clear preambles in a row that a set does not read

Set = TypeVar("Set", bound="DataclassInstance")


def check_choices(chosen: Mapping[str, str], choices: Mapping[str, Sequence[str]]) -> None:
    for name, value in chosen.items():
        if name not in choices:
            raise InputError(f"there is no convention {name!r}; choose from {', '.join(choices)}")
        if value not in choices[name]:
            raise InputError(f"{name} cannot be {value!r}; choose from {', '.join(choices[name])}")


@dataclass
class _Standing:
    frames: int = 0
    misses: int = 0
    patience: int = _PATIENCE


class Adoption(Generic[Set]):
    def __init__(
        self,
        usual: Set,
        choices: Mapping[str, Sequence[str]],
        names_by_kind: Mapping[str, Sequence[str]],
        pinned: Mapping[str, str],
    ) -> None:
        """`pinned` is the user's setting, which is never searched or overruled."""
        check_choices(pinned, choices)
        self._usual, self._choices, self._names, self._pinned = usual, choices, names_by_kind, dict(pinned)
        self._first = {kind: self._set(kind, {}) for kind in names_by_kind}
        self._held: dict[str, list[Set]] = {kind: [] for kind in names_by_kind}  # the last confirmed comes first
        self._standing: dict[tuple[str, Set], _Standing] = {}
        self.events: list[Fields] = []

    def _set(self, kind: str, values: Mapping[str, str]) -> Set:
        chosen = {**values, **self._pinned}
        own = {name: chosen[name] for name in self._names[kind] if name in chosen}
        return replace(self._usual, **own) if own else self._usual

    def open_values(self, name: str) -> Sequence[str]:
        return (self._pinned[name],) if name in self._pinned else self._choices[name]

    def trusted(self, kind: str) -> list[Set]:
        return self._held[kind] or [self._first[kind]]

    def holds(self, kind: str, conventions: Set) -> bool:
        return conventions in self._held[kind]

    def _described(self, kind: str, conventions: Set) -> Fields:
        values = {name: getattr(conventions, name) for name in self._names[kind]}
        changed = [name for name, value in values.items() if value != self._choices[name][0]]
        return {"frame_type": kind, "values": values, "changed": changed}

    def _report(self, event: str, kind: str, conventions: Set) -> None:
        if conventions != self._first[kind]:
            self.events.append({"event": event, **self._described(kind, conventions)})

    def confirm(self, kind: str, conventions: Set, frames: int = 1) -> None:
        """Frames that were read with this set have passed a strong check."""
        held = self._held[kind]
        if conventions in held:
            held.remove(conventions)
        else:
            self._report("conventions_adopted", kind, conventions)
        held.insert(0, conventions)
        standing = self._standing.setdefault((kind, conventions), _Standing())
        standing.frames, standing.misses = standing.frames + frames, 0
        if len(held) > _MOST_SETS:
            self._let_go(kind, held[-1])

    def notice(self, kind: str, read_with: Set | None) -> None:
        """A clear preamble came. It counts against each set but the one that read its header."""
        for conventions in self._held[kind][:]:
            standing = self._standing[kind, conventions]
            standing.misses = 0 if conventions is read_with or conventions == read_with else standing.misses + 1
            if standing.misses >= standing.patience:
                self._let_go(kind, conventions)

    def _let_go(self, kind: str, conventions: Set) -> None:
        self._held[kind].remove(conventions)
        self._standing[kind, conventions].patience *= 4  # so a make that is seldom heard does not come and go
        self._report("conventions_dropped", kind, conventions)

    def describe(self) -> list[Fields]:
        return [
            self._described(kind, conventions) | {"frames": self._standing[kind, conventions].frames}
            for kind, held in self._held.items()
            for conventions in held
        ]

    def save(self) -> Fields:
        """Without the counts, so that it changes only when a set does."""
        sets = [{"frame_type": one["frame_type"], "values": one["values"]} for one in self.describe()]
        return {"version": STATE_VERSION, "sets": sorted(sets, key=str)}

    def restore(self, state: Fields) -> None:
        try:
            require_version(state["version"], STATE_VERSION)
            saved = [
                (one["frame_type"], self._set(one["frame_type"], one["values"]))
                for one in state["sets"]
                if all(one["values"].get(name, value) == value for name, value in self._pinned.items())
            ]
        except (AttributeError, KeyError, TypeError, ValueError) as fault:
            raise InputError(f"the saved conventions cannot be read: {fault}") from fault
        for kind, conventions in dict.fromkeys(saved):
            self._held[kind].append(conventions)
            self._standing[kind, conventions] = _Standing()
