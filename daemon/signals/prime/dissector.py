"""Writes Wireshark's dissector, in Lua. Its tables come from the layouts that gridsniff itself reads with."""

import json
from importlib.resources import files

from gridsniff.dsp.bitfields import Layout
from gridsniff.dsp.dlms import names
from gridsniff.dsp.prime.mac import layouts


def _lua(value: object) -> str:
    if isinstance(value, Layout):
        bits = 8 * value.size
        fields = [(name, bits - shift - mask.bit_length(), mask.bit_length()) for name, shift, mask in value.fields]
        return _lua({"size": value.size, "fields": fields})
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{_lua(key)}] = {_lua(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "{" + ", ".join(map(_lua, value)) + "}"
    return json.dumps(value.hex() if isinstance(value, bytes) else value)


def source() -> str:
    tables = {name: value for name, value in vars(layouts).items() if name.isupper()}
    tables["DLMS_SERVICES"] = names.PLAIN_SERVICES | names.CIPHERED_SERVICES
    rows = "".join(f"  {name} = {_lua(value)},\n" for name, value in tables.items())
    return files(__package__).joinpath("dissector.lua").read_text().replace("  -- TABLES\n", rows)
