"""`gridsniff tune`."""

import sys
from contextlib import ExitStack
from pathlib import Path

import click

from gridsniff.daemon.bench.live import live_blocks
from gridsniff.daemon.bench.outlet import OUTPUT_HELP, Outlet
from gridsniff.daemon.cli.common import SECONDS, json_option
from gridsniff.daemon.cli.devices import choose_device, device_options
from gridsniff.daemon.cli.flags import signal_option
from gridsniff.daemon.config.names import host_name
from gridsniff.daemon.node.config import with_offset_search
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.daemon.records.terminal import report, stop_event
from gridsniff.daemon.signals.table import DECODERS, DEFAULT_SIGNAL
from gridsniff.hw.drivers import open_source


@click.command()
@signal_option(DEFAULT_SIGNAL)
@click.option("--out", "outputs", multiple=True, metavar="PATH", help=OUTPUT_HELP)
@click.option("--seconds", type=SECONDS, help="[default: until Ctrl-C]")
@json_option
@device_options
def command(
    signal: str,
    outputs: tuple[str, ...],
    seconds: float | None,
    as_json: bool,
    config_path: Path | None,
    name: str | None,
    **device: object,
) -> None:
    """Decode live from a device, with no service and no broker."""
    driver, settings = choose_device(config_path, name, device, signal)
    chosen, stop = DECODERS[signal], stop_event()
    with ExitStack() as stack:
        outlet = Outlet(chosen, outputs, stack, as_json)
        outlet.start()
        chosen.compile()
        options = chosen.options(**with_offset_search(chosen.options, settings, {}))
        pipeline = Pipeline(chosen.make_decoder(options, live=True), Envelope(host_name(), driver, signal))
        for results in pipeline.run(
            live_blocks(open_source(driver, settings, report), seconds, stop), chosen.metrics_every_s
        ):
            for record, data in results:
                outlet.take(record, data)
            outlet.flush()
    sys.exit(0 if outlet.decoded else 1)
