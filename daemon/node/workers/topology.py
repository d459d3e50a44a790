"""Decides when a source's topology is published and saved, and brings it back after a restart."""

import json
from pathlib import Path
from typing import Protocol

from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

_PUBLISH_FIGURES_S = 60.0
_SAVE_FIGURES_S = 900.0


class Topology(Protocol):
    def describe(self) -> Fields: ...

    def save(self) -> Fields: ...

    def restore(self, saved: Fields) -> None: ...

    def clear(self) -> None: ...


class TopologyKeeper:
    def __init__(self, topology: Topology, path: Path) -> None:
        self._topology, self._path = topology, path
        self._published_s = self._saved_s = -float("inf")
        self._unpublished = self._unsaved = False  # changes of shape, as against figures
        self._heard = False
        self._nodes = self._frames = 0

    def restore(self) -> str | None:
        """Returns what was wrong with the saved file, if anything."""
        try:
            self._topology.restore(json.loads(self._path.read_bytes()))
            self._topology.describe()
            self._heard = self._unpublished = True
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, InputError) as fault:
            self._topology.clear()
            self._path.replace(self._path.with_suffix(".damaged"))
            return str(fault)
        return None

    def notice(self, record: Fields) -> None:
        if record["kind"] == "event" or (record.get("integrity") == "ok" and self._frames < 100):
            self._unpublished = self._unsaved = self._heard = True
        self._frames += record["kind"] == "frame"

    def due_for_publishing(self, now_s: float) -> Fields | None:
        """Larger subnets wait longer, which keeps the bytes a second level."""
        wait_s = 1 + self._nodes / 20 if self._unpublished else max(_PUBLISH_FIGURES_S, self._nodes / 2)
        if not self._heard or now_s - self._published_s < wait_s:
            return None
        described = self._topology.describe()
        self._nodes = sum(len(subnet["nodes"]) for subnet in described["subnets"])
        self._published_s, self._unpublished = now_s, False
        return described

    def save_if_due(self, now_s: float) -> None:
        if self._heard and now_s - self._saved_s >= (2 + self._nodes / 5 if self._unsaved else _SAVE_FIGURES_S):
            self._saved_s, self._unsaved = now_s, False
            write_atomically(self._path, json.dumps(self._topology.save(), separators=(",", ":")).encode())
