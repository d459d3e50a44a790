"""Names that become part of a topic."""

import re
import socket
from typing import Annotated

from pydantic import AfterValidator

TOPIC_LEVEL = re.compile(r"\w[\w.-]{0,63}")
STOCK_HOST_NAMES = ("raspberrypi", "localhost", "")


def _topic_level(name: str) -> str:
    if not TOPIC_LEVEL.fullmatch(name):
        raise ValueError("it becomes part of a topic, so use up to 64 letters, digits, dots, hyphens and underscores")
    return name


def host_name() -> str:
    return re.sub(r"[^\w.-]", "-", socket.gethostname())[:64].lstrip(".-") or "gridsniff"


Name = Annotated[str, AfterValidator(_topic_level)]
