"""Keeps the conventions that a source's decoder has adopted across restarts."""

import json
from pathlib import Path
from typing import Any

from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.errors import InputError


class ConventionKeeper:
    def __init__(self, adoption: Adoption[Any], path: Path) -> None:
        self.adoption, self._path, self._saved = adoption, path, adoption.save()

    def restore(self) -> str | None:
        """Returns what was wrong with the saved file, if anything. The search then simply starts again."""
        try:
            self.adoption.restore(json.loads(self._path.read_bytes()))
        except FileNotFoundError:
            pass
        except (OSError, ValueError, InputError) as fault:
            self._path.replace(self._path.with_suffix(".damaged"))
            return str(fault)
        self._saved = self.adoption.save()
        return None

    def save_if_changed(self) -> None:
        if (state := self.adoption.save()) != self._saved:
            write_atomically(self._path, json.dumps(state).encode())
            self._saved = state
