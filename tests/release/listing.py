"""Lists what users may rely on: commands, options, configuration keys, record fields and public Python names."""

import dataclasses
import inspect
import json
from importlib import import_module
from importlib.resources import files
from pkgutil import resolve_name


def commands():
    listed = set()
    for name in import_module("gridsniff.daemon.cli.main").COMMANDS:
        listed.add(name)
        for option in import_module(f"gridsniff.daemon.cli.{name}").command.params:
            for flag in option.opts:
                shape = "flag" if getattr(option, "is_flag", False) else "repeated" if option.multiple else "value"
                listed.add(f"{name} {flag} ({shape})")
                listed.update(f"{name} {flag}={choice}" for choice in getattr(option.type, "choices", ()))
    return listed


def keys(models):
    """`models` names each table of the configuration."""
    return {f"{table} {key}" for table, model in models.items() for key in model.model_fields}


def _fields(schema, path):
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from _fields(inner, f"{path}.{name}")
    for inner in (schema.get("items"), *schema.get("anyOf", ())):
        yield from _fields(inner, path) if inner else ()
    yield from (f"{path}={value}" for value in schema.get("enum", ()))


def fields():
    schemas = [path for path in files("gridsniff.daemon.schemas").iterdir() if path.name.endswith(".json")]
    return {field for path in schemas for field in _fields(json.loads(path.read_text()), path.name[:-5])}


def python(names):
    """Each name, with its parameters and fields. One that may be given by position has its place too."""
    listed = set(names)
    for name in names:
        value = resolve_name(name)
        if isinstance(value, type) and issubclass(value, Exception):
            continue
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            at = f" at {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
            listed.add(f"{name}({parameter.name}{at})")
        if dataclasses.is_dataclass(value):
            listed.update(f"{name} .{field.name}" for field in dataclasses.fields(value))
        listed.update(f"{name} .{method}()" for method in ("feed", "flush", "take_metrics") if hasattr(value, method))
    return listed
