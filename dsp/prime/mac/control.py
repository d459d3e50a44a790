"""Reads control packets. Keys are counted and never shown."""

from collections.abc import Callable

from gridsniff.dsp.bitfields import Layout, Malformed
from gridsniff.dsp.prime.mac import layouts
from gridsniff.dsp.prime.mac.layouts import V13, V14
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

MAY_HOLD_KEYS = ("REG", "SEC")


class _Reader:
    def __init__(self, data: bytes, version: str, downlink: bool) -> None:
        self.rest, self.version, self.downlink = data, version, downlink
        self.fields: Fields = {}

    def take(self, count: int) -> bytes:
        if len(self.rest) < count:
            raise Malformed(f"{count - len(self.rest)} bytes too short for its layout")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def read(self, layout: Layout) -> Fields:
        rest, size = self.rest, layout.size
        self.fields |= layout.read(rest if len(rest) >= size else self.take(size))  # which then says what is missing
        self.rest = rest[size:]
        return self.fields


def _reg(reader: _Reader) -> None:
    if not reader.read(layouts.REG[reader.version])["spc"]:
        return
    if reader.rest and reader.version == V14:
        reader.read(layouts.REG_COUNTER)
    if reader.rest:
        reader.fields["key_bytes"] = len(reader.take(layouts.REG_KEY_BYTES[reader.version]))


def _con(reader: _Reader) -> None:
    fields = reader.read(layouts.CON[reader.version])
    if fields["e"]:
        reader.read(layouts.CON_EUI)
    if fields["d"]:
        reader.read(layouts.CON_DIRECT)
    data = reader.take(reader.read(layouts.CON_DATA)["dlen"])
    fields["service"] = layouts.CONNECTION_TYPES.get(fields["type"])
    if not data:
        return
    if fields["type"] == layouts.CONNECTION_432 and not reader.downlink:
        fields["serial"] = printable(data.rstrip(b"\0"))
    elif fields["type"] == layouts.CONNECTION_432 and len(data) == layouts.CON_432_REPLY.size:
        fields.update(layouts.CON_432_REPLY.read(data))
    else:
        fields["data"] = data.hex()


def _pro_13(reader: _Reader) -> None:
    fields = reader.read(layouts.PRO_13)
    if not reader.downlink and not fields["n"] and fields["nsid"] == layouts.NO_SWITCH:
        reader.read(layouts.PRO_13_REQUEST)


def _pro_14(reader: _Reader) -> None:
    reader.read(layouts.PRO_14)
    if reader.rest:
        reader.read(layouts.PRO_14_REQUEST)


def _alv_14(reader: _Reader) -> None:
    if len(reader.rest) == layouts.ALV_13.size:  # for a 1.3.6 meter; a 1.4 request has a hop too
        reader.read(layouts.ALV_13)
        return
    has_hops = bool(reader.rest and reader.rest[0] >> 7)
    with_hops = layouts.ALV_14_REQUEST if reader.downlink else layouts.ALV_14_RESPONSE
    if reader.read(with_hops if has_hops else layouts.ALV_14_ACK).get("rx_enc"):
        reader.read(layouts.ALV_14_RECEPTION)
    if has_hops:
        reader.fields["hops"] = [layouts.ALV_14_HOP.read(reader.take(1)) for _ in range(len(reader.rest))]


def _mul_14(reader: _Reader) -> None:
    reader.read(layouts.MUL_14)
    if data := reader.take(reader.read(layouts.CON_DATA)["dlen"]):
        reader.fields["data"] = data.hex()


def _sec_14(reader: _Reader) -> None:
    key = reader.read(layouts.SEC_14)["key"]
    if reader.downlink and reader.rest and key in layouts.SEC_KEY_BYTES:
        reader.fields["key_bytes"] = len(reader.take(layouts.SEC_KEY_BYTES[key]))


# Only layouts with evidence behind them. The rest are shown as bytes.
_TRUSTED: dict[tuple[str, str], Layout | Callable[[_Reader], None]] = {
    ("REG", V13): _reg,
    ("REG", V14): _reg,
    ("CON", V13): _con,
    ("CON", V14): _con,
    ("PRO", V13): _pro_13,
    ("PRO", V14): _pro_14,
    ("CFP", V13): layouts.CFP,
    ("CFP", V14): layouts.CFP,
    ("MUL", V14): _mul_14,
    ("SEC", V14): _sec_14,
    ("BSI", V13): layouts.BSI,
    ("BSI", V14): layouts.BSI,
    ("FRA", V13): layouts.FRA[V13],
    ("FRA", V14): layouts.FRA[V14],
    ("ALV", V13): layouts.ALV_13,
    ("ALV", V14): _alv_14,
    ("PRM", V13): layouts.PRM,
    ("PRM", V14): layouts.PRM,
}


def read_into(packet: Fields, name: str, data: bytes, version: str, downlink: bool) -> None:
    """Adds `fields` for what was understood; `reason` and `raw` for what was not."""
    how = _TRUSTED.get((name, version))
    if isinstance(how, Layout) and len(data) == how.size:
        packet["fields"] = how.read(data)
        return
    reader = _Reader(data, version, downlink)
    try:
        if how is None:
            raise Malformed(f"no trusted layout for this packet in {version}")
        reader.read(how) if isinstance(how, Layout) else how(reader)
        packet["fields"], data = reader.fields, reader.rest
        if data:
            raise Malformed(f"{len(data)} bytes follow the known fields")
    except Malformed as fault:
        packet["reason"] = str(fault)
        if name in MAY_HOLD_KEYS:
            packet["reason"] += "; the bytes may hold keys, so only mpdu has them"
        else:
            packet["raw"] = data.hex()
