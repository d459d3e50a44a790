"""Chooses the keys and the system title for one association's ciphered APDUs. A wrong key gives a reason, and never a value."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

from gridsniff.dsp.dlms import names
from gridsniff.dsp.dlms.ciphering import Ciphered, answers_challenge
from gridsniff.dsp.dlms.services import read_plain
from gridsniff.dsp.keys import MOST_TRIED, Keyring, Undeciphered

_TITLE_BYTES, _KEY_BYTES = 8, (16, 32)
_MOST_TRIALS = 1024


@dataclass(slots=True)
class Association:
    """What is known of one client's dealings with one meter. Both dictionaries are by whether the client is the sender."""

    titles: dict[bool, bytes] = field(default_factory=dict)
    challenges: dict[bool, bytes] = field(default_factory=dict)
    dedicated_key: bytes | None = None
    listed_as: str | None = None  # the name in the key file whose keys have proved to be the meter's

    def names(self, identities: list[str]) -> list[str]:
        return [
            *filter(None, [self.listed_as]),
            *identities,
            *(self.titles[side].hex() for side in sorted(self.titles)),
        ]


def _is_whole(plain: bytes, ciphered: Ciphered) -> bool:
    """With no tag to check, the service must be the announced one, and must read to its last byte."""
    if ciphered.hidden_tag is None or plain[0] != ciphered.hidden_tag or len(plain) < 4:
        return ciphered.hidden_tag is None and plain[0] in names.PLAIN_SERVICES and plain[0] >= 0xC0 and _reads(plain)
    return _reads(plain)


def _reads(plain: bytes) -> bool:
    return "reason" not in read_plain(plain).fields


def _owners(keyring: Keyring, association: Association, identities: list[str]) -> Iterator[list[str]]:
    """The names to look keys up by. A meter that has not told its serial or EUI may be any of a short list."""
    yield association.names(identities)
    if not identities and not association.listed_as and len(keyring.meters) <= MOST_TRIED:
        yield from ([name] for name in keyring.meters)


def decipher(
    ciphered: Ciphered, keyring: Keyring, association: Association, identities: list[str], from_client: bool
) -> tuple[bytes, bool] | Undeciphered:
    """The plain APDU, and whether its tag proved it."""
    if ciphered.is_compressed:
        return Undeciphered.UNSUPPORTED
    if ciphered.is_dedicated and len(association.dedicated_key or b"") not in _KEY_BYTES:
        return Undeciphered.NO_DEDICATED_KEY
    title = ciphered.title or association.titles.get(from_client)
    titles, trials = [title] if title and len(title) == _TITLE_BYTES else keyring.titles, 0
    why = Undeciphered.NO_KEY
    for place, owner in enumerate(_owners(keyring, association, identities)):
        owner += [ciphered.title.hex()] * bool(ciphered.title and not place)
        keys = [association.dedicated_key or b""] if ciphered.is_dedicated else keyring.of(ciphered.key_kind, owner)
        checks = keyring.of("authentication", owner) if ciphered.tag else []
        if keys and not place:
            why = Undeciphered.WRONG_KEY if title else Undeciphered.NO_SYSTEM_TITLE
        for key, own_title in product(keys if checks or (not place and ciphered.is_encrypted) else (), titles):
            if (trials := trials + 1) > _MOST_TRIALS:
                return why
            plain = next(filter(None, (ciphered.checked(key, own_title, one) for one in checks)), None)
            if plain:
                association.titles[from_client] = own_title
                association.listed_as = owner[0] if place else association.listed_as
                return plain, True
            if not checks and title and _is_whole(unproved := ciphered.unchecked(key, own_title), ciphered):
                return unproved, False
    return why


def check_answer(
    answer: bytes, keyring: Keyring, association: Association, identities: list[str], from_client: bool
) -> bool | None:
    """Whether one side's answer to the other's challenge is right; None if that cannot be told."""
    title, challenge, owner = (
        association.titles.get(from_client),
        association.challenges.get(not from_client),
        association.names(identities),
    )
    pairs = list(product(keyring.of("encryption", owner), keyring.of("authentication", owner)))
    if not (title and challenge and pairs and len(title) == _TITLE_BYTES):
        return None
    return any(answers_challenge(answer, challenge, title, *pair) for pair in pairs)
