"""Checks of a node's set-up. Each yields findings, and each finding that is not ok says how to fix it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    result: Literal["ok", "warning", "failed"]
    check: str
    detail: str
