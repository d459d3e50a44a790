"""The error that stands for a user's mistake."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the fix, and is shown without a traceback."""


def require_version(found: object, readable: int) -> None:
    """Of a stored format."""
    if found != readable:
        raise InputError(f"it has format {found}, and this release reads {readable}")
