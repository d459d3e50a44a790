"""The keys of a network's owner. Nothing here prints one."""

from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum

KINDS = ("gmk", "psk", "encryption", "broadcast", "authentication")
MOST_TRIED = 256  # meters' keys, for one whose identity was not heard


class Undeciphered(StrEnum):
    NO_KEY = "no_key"
    WRONG_KEY = "wrong_key"
    NO_SYSTEM_TITLE = "no_system_title"
    NO_DEDICATED_KEY = "no_dedicated_key"
    JOIN_MISSED = "join_not_heard"
    UNSUPPORTED = "unsupported_cipher"


def plain_name(name: str) -> str:
    """An EUI, a serial or a system title, however it is spelt."""
    return "".join(filter(str.isalnum, name.casefold().removeprefix("0x")))


class Keyring:
    def __init__(self, rows: Iterable[tuple[str, str, bytes]] = ()) -> None:
        """Each row is a meter, which is empty for any, a kind and a key."""
        self._keys = defaultdict[tuple[str, str], list[bytes]](list)
        for meter, kind, key in rows:
            if key not in (known := self._keys[plain_name(meter), kind]):
                known.append(key)
        self.meters = list(dict.fromkeys(meter for meter, _ in self._keys if meter))
        self.group_keys = list(
            dict.fromkeys(key for (_, kind), keys in self._keys.items() if kind == "gmk" for key in keys)
        )
        titles = [meter for meter in self.meters if len(meter) == 16 and not meter.strip("0123456789abcdef")]
        self.titles = [bytes.fromhex(title) for title in titles] if len(titles) <= MOST_TRIED else []

    def of(self, kind: str, names: Iterable[str]) -> list[bytes]:
        """Those that are listed under one of these names, and then those for any meter."""
        return list(
            dict.fromkeys(key for name in (*map(plain_name, names), "") for key in self._keys.get((name, kind), ()))
        )
