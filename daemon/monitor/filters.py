"""Which records a watcher wants."""

from dataclasses import dataclass

from gridsniff.dsp.stream import Fields


@dataclass(frozen=True)
class Filter:
    """A record passes if it matches one value of each field that has any."""

    kinds: tuple[str, ...] = ("frame",)
    types: tuple[str, ...] = ()
    addresses: tuple[str, ...] = ()
    subnets: tuple[str, ...] = ()
    integrities: tuple[str, ...] = ()

    def passes(self, record: Fields) -> bool:
        if record["kind"] != "frame" or "mpdu" not in record:
            return record["kind"] in self.kinds
        mac = record.get("mac") or {}
        packets = mac.get("packets") or ()
        tests = (
            (self.kinds, ["frame"]),
            (self.types, [str(part.get("type")).lower() for part in (mac, *packets)]),
            (
                self.addresses,
                [
                    mac.get("sender"),
                    mac.get("destination"),
                    *(f"{packet.get('sid')}:{packet.get('lnid')}" for packet in packets),
                ],
            ),
            (self.subnets, [mac.get("sna")]),
            (self.integrities, [record.get("integrity")]),
        )
        return all(not wanted or any(value in wanted for value in found) for wanted, found in tests)
