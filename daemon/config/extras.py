"""Optional libraries."""

from importlib.util import find_spec

from gridsniff.dsp.errors import InputError

_PACKAGES = {"PIL": "pillow", "matplotlib": "matplotlib"}


def require_extra(module: str, extra: str) -> None:
    if not find_spec(module):
        raise InputError(f"this needs gridsniff's extra [{extra}]; run: pip install {_PACKAGES[module]}")
