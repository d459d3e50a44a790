"""`gridsniff watch`."""

import re
import sys
import time
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import PATH, SECONDS, http_name_option, json_option, meters_option, number_type
from gridsniff.daemon.cli.keys import keys_option
from gridsniff.daemon.config.file import encoding_doubt
from gridsniff.daemon.config.validation import checked
from gridsniff.daemon.monitor.filters import Filter
from gridsniff.daemon.monitor.watching import Destinations, follow
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.daemon.records.exports import FORMATS, STANDARD_OUTPUT, check_output, suffix_of
from gridsniff.daemon.records.terminal import stop_event, tell
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import parse_address

_ADDRESS = re.compile(r"\d{1,3}:\d{1,5}|[0-9a-fA-F]{4}|[0-9a-fA-F]{16}")
_KINDS = (*TOPICS, "status")


@click.command()
@click.argument("url")
@json_option
@keys_option
@click.option("--frames", "as_lines", is_flag=True, help="Print a line for each record, in place of the live table.")
@click.option(
    "--out",
    "outputs",
    type=PATH,
    multiple=True,
    help="Append to this log, and miss nothing while away: .jsonl .csv .pcapng .txt; - pipes pcapng",
)
@click.option("--node", "nodes", multiple=True, help="Only the sniffer of this name.")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=click.Choice([*_KINDS, "all"]),
    help="Only records of this kind. [default: frame]",
)
@click.option("--type", "types", multiple=True, help="Only frames of this type, like beacon, REG or DATA.")
@click.option(
    "--address",
    "addresses",
    multiple=True,
    metavar="SID:LNID",
    help="Only frames to or from the meter at this address: its switch's number and its own, like 1:4.",
)
@click.option("--sna", "subnets", multiple=True, metavar="ADDR", help="Only frames of this subnet.")
@click.option(
    "--integrity",
    "integrities",
    multiple=True,
    type=click.Choice(["ok", "bad", "unchecked"]),
    help="Only frames whose check gave this.",
)
@click.option("--share", "group", metavar="GROUP", help="Split the records with the other watchers of this group.")
@click.option(
    "--history",
    metavar="PATH|URL",
    help="Keep a history, and miss nothing while away: a file, or postgresql://USER@HOST/DATABASE",
)
@click.option(
    "--history-mb",
    type=number_type("mb", float, 1, 1e9),
    help="Its greatest size. [default: 10000; 500 for a temporary one]",
)
@click.option(
    "--http", metavar="[HOST:]PORT", help="Serve the fleet's page and /metrics; on 127.0.0.1 unless HOST is given."
)
@http_name_option
@meters_option
@click.option("--seconds", type=SECONDS, help="Stop after this long.")
@click.option(
    "--protocol", type=click.Choice(["auto", "5", "3.1.1"]), default="auto", help="MQTT's version. [default: auto]"
)
@click.option("--topic-prefix", default="gridsniff", show_default=True, help="What the sniffers' topics start with.")
@click.option("--client-id", help="For a broker that prescribes one.")
@click.option("--alpn", metavar="NAME", help="The TLS application protocol, like x-amzn-mqtt-ca.")
@click.option("--username", help="For the broker.")
@click.option("--password-file", type=PATH, help="A file that holds the password.")
@click.option("--ca-file", type=PATH, help="Who may have signed the broker's certificate. [default: the system's list]")
@click.option("--cert-file", type=PATH, help="A client certificate.")
@click.option("--key-file", type=PATH, help="The client certificate's key.")
def command(
    as_json: bool,
    keys: Deciphering | None,
    as_lines: bool,
    outputs: tuple[Path, ...],
    nodes: tuple[str, ...],
    kinds: tuple[str, ...],
    types: tuple[str, ...],
    addresses: tuple[str, ...],
    subnets: tuple[str, ...],
    integrities: tuple[str, ...],
    group: str | None,
    seconds: float | None,
    history: str | None,
    history_mb: float | None,
    meters: Path | None,
    http: str | None,
    http_names: tuple[str, ...],
    **broker: Any,
) -> None:
    """Follow any number of sniffers through the broker at URL, like mqtt://host:1883 or wss://host/mqtt. Filters may be repeated."""
    settings = checked(
        MqttSettings, broker, lambda key: "URL" if key == "url" else key and "--" + key.replace("_", "-")
    )
    settings.read_password()
    settings.tls_context()
    if settings.password_file and (doubt := encoding_doubt(settings.password_file, is_toml=False)):
        tell(f"warning: {doubt}")
    if any(not re.fullmatch(r"\w[\w.-]*", name) for name in (*nodes, *filter(None, [group]))):
        raise InputError("--node and --share take plain names: letters, digits, dots, hyphens and underscores")
    if (meters and not http) or (history_mb and not (history or http)):
        raise InputError(
            "--meters is for the page, and needs --http" if meters else "--history-mb needs --history or --http"
        )
    for path in outputs:
        check_output(path, tuple(FORMATS))
    has_frames = not kinds or bool({"all", "frame"} & set(kinds))
    if not has_frames and (
        types or addresses or subnets or integrities or {".csv", ".pcapng"} & set(map(suffix_of, outputs))
    ):
        raise InputError("--type, --address, --sna, --integrity, .csv and .pcapng are for frames; add --kind frame")
    if odd := [one for one in addresses if not _ADDRESS.fullmatch(one)]:
        raise InputError(
            f"--address takes SID:LNID, like 0:1234, or a hex address, like 002a, and not {odd[0]!r}. "
            "The page's search gives the address of a serial"
        )
    addresses = tuple(
        ":".join(str(int(part)) for part in one.split(":")) if ":" in one else one.lower() for one in addresses
    )
    subnets = tuple(parse_address(subnet).hex(":") for subnet in subnets)
    wanted = Filter(
        _KINDS if "all" in kinds else kinds or ("frame",), tuple(map(str.lower, types)), addresses, subnets, integrities
    )
    view = (
        "json"
        if as_json
        else "lines"
        if as_lines
        else "table"
        if sys.stdout.isatty()
        else "none"
        if http or history
        else "lines"
    )
    logs, pipe = (
        [path for path in outputs if path != STANDARD_OUTPUT],
        STANDARD_OUTPUT if STANDARD_OUTPUT in outputs else None,
    )
    if pipe and (as_json or as_lines or sys.stdout.isatty()):
        raise InputError(
            "--out - writes pcapng to a pipe, and nothing else may go there; leave --json and --frames out"
        )
    view = "none" if pipe else view
    stop, end_s = stop_event(), time.monotonic() + (seconds or float("inf"))
    to = Destinations(logs, history, history_mb, http, http_names, meters, pipe, keys)
    reached = follow(settings, nodes, group, wanted, view, to, lambda: not stop.is_set() and time.monotonic() < end_s)
    sys.exit(0 if reached else 1)
