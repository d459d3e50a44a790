"""Checks settings against their model, and words each fault with its key and its fix. Values are never repeated."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable

Model = TypeVar("Model", bound=BaseModel)


def suggest(word: str, choices: Iterable[str]) -> str:
    names = sorted(choices)
    close = difflib.get_close_matches(word.lower(), names, 1) or [
        name for name in names if name.startswith(word.lower())
    ]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def _advice(fault: Mapping[str, Any], known: Iterable[str]) -> str:
    if fault["type"] == "extra_forbidden":
        return f"no such key here; {suggest(str(fault['loc'][-1]), known)}"
    if fault["type"] == "missing":
        return "this key is required; add it"
    if fault["type"] == "tuple_type":
        return 'must be a list, like ["one", "two"]'
    if (
        fault["type"] == "literal_error"
        and isinstance(fault["input"], str)
        and fault["input"] in fault["ctx"]["expected"].replace(",", " ").split()
    ):
        return "this is a number; take the quotes away"
    return str(fault["msg"]).removeprefix("Value error, ").replace("Input should", "must")


def checked(
    model: type[Model],
    values: Mapping[str, Any],
    name_key: Callable[[str], str],
    folder: Path = Path(),
    neighbours: Iterable[str] = (),
) -> Model:
    """`name_key` says where a key was written; `neighbours` are other keys that may stand beside the model's."""
    try:
        return model.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also makes the real one missing; the misspelling is the news.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        place = name_key(str(fault["loc"][0]) if fault["loc"] else "")
        advice = _advice(fault, [*model.model_fields, *neighbours])
        raise InputError(printable(f"{place}: {advice}" if place else advice)) from None
