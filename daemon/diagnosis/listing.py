"""never_heard: sets the user's list of meters beside those that were heard."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.verdicts import MeterVerdict
from gridsniff.dsp.text import counted

_EUI64_LENGTH = 23


@dataclass(frozen=True, eq=False)
class Listed:
    serial: str | None
    eui: str | None
    cells: dict[str, str]  # its other columns

    @cached_property
    def words(self) -> str:
        """All that it can be searched by."""
        return "\n".join([self.serial or "", (self.eui or "").replace(":", ""), *self.cells.values()]).casefold()


def serial_key(serial: str) -> str:
    """Spreadsheets change a serial's case and spacing, and drop the zeros before a number."""
    return re.sub(r"[\s'-]", "", serial).casefold().lstrip("0")


class MeterIndex:
    def __init__(self, listed: Sequence[Listed]) -> None:
        self.listed = listed
        self._by_serial = {serial_key(one.serial): one for one in listed if one.serial}
        self._by_eui = {one.eui: one for one in listed if one.eui}

    def find(self, eui: str | None, serial: str | None) -> Listed | None:
        """Makers write an EUI-64 in either order."""
        reverse = ":".join(eui.split(":")[::-1]) if eui and len(eui) == _EUI64_LENGTH else ""
        return (
            self._by_eui.get(eui or "")
            or self._by_eui.get(reverse)
            or self._by_serial.get(serial_key(serial or "") or "?")
        )

    def annotate(self, meter: MeterVerdict) -> Listed | None:
        if found := self.find(meter.eui, meter.serial):
            meter.serial, meter.cells = meter.serial or found.serial, found.cells
        meter.is_listed = True if found else False if meter.eui or meter.serial else None
        return found


def _could_be_listed(meter: MeterVerdict, absent: list[Listed]) -> bool:
    """Whether what is known of it leaves room for its being one of those."""
    return not meter.is_listed and any(
        not (meter.eui and one.eui) and not (meter.serial and one.serial) for one in absent[:100]
    )


def find_never_heard(index: MeterIndex, heard: list[MeterVerdict]) -> tuple[list[Finding], list[MeterVerdict]]:
    """Also notes on each meter that was heard what the list says of it."""
    found = {index.annotate(meter) for meter in heard}
    if not (absent := [one for one in index.listed if one not in found and index.find(one.eui, one.serial) is one]):
        return [], []
    unidentified = sum(_could_be_listed(meter, absent) for meter in heard)
    doubt = f"{counted(unidentified, 'meter')} on the line {'is' if unidentified == 1 else 'are'} still unidentified"
    reason = (
        f"It is on the list, and was not heard; {doubt}." if unidentified else "It is on the list, and was not heard."
    )
    meters = [
        MeterVerdict(
            one.eui or one.serial or "",
            one.serial,
            "unknown",
            reason,
            ["never_heard"],
            eui=one.eui,
            is_listed=True,
            cells=one.cells,
        )
        for one in absent
    ]
    who = (
        f"Meter {meters[0].serial or meters[0].name} is on the list, and was"
        if len(meters) == 1
        else f"{len(meters):,} meters are on the list, and were"
    )
    evidence = [
        f"{len(index.listed) - len(absent):,} of the list's {counted(len(index.listed), 'meter')} were heard; {doubt}."
    ]
    finding = Finding("never_heard", None, None, [meter.name for meter in meters], f"{who} never heard.", evidence)
    if unidentified:
        finding.text += f" But {doubt}."
        finding.extent = max(0.5, len(meters) - unidentified)
        finding.advice = f"A meter tells who it is only when it registers, so listen until then. {finding.advice}"
    return [finding], meters
