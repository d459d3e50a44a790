"""`gridsniff record`."""

from pathlib import Path

import click

from gridsniff.daemon.bench.live import live_blocks
from gridsniff.daemon.cli.common import PATH, SECONDS
from gridsniff.daemon.cli.devices import choose_device, device_options
from gridsniff.daemon.cli.flags import signal_option
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.terminal import progress_bar, report, stop_event, tell
from gridsniff.daemon.signals.table import DEFAULT_SIGNAL
from gridsniff.dsp.text import counted
from gridsniff.hw.captures import sigmf
from gridsniff.hw.captures.writer import open_writer, output_format
from gridsniff.hw.drivers import open_source


@click.command()
@click.option("--out", type=PATH, required=True, help="The recording, like line.sigmf-meta. It must not exist yet.")
@click.option("--format", "chosen_format", metavar="F", help="In place of the extension; needed with --out -.")
@click.option("--seconds", type=SECONDS, help="How long to record. [default: until Ctrl-C or the source's end]")
@click.option("--force", is_flag=True, help="Replace an existing recording.")
@signal_option(DEFAULT_SIGNAL)
@device_options
def command(
    out: Path,
    chosen_format: str | None,
    seconds: float | None,
    force: bool,
    signal: str,
    config_path: Path | None,
    name: str | None,
    **device: object,
) -> None:
    """Save a source's samples as SigMF, gaps marked. Stop the service first if it uses the same device."""
    driver, settings = choose_device(config_path, name, device, signal)
    if not force and any(
        path.is_file() for path in (sigmf.pair(out) if output_format(out, chosen_format) == "sigmf" else [out])
    ):
        raise click.UsageError(f"{out} exists; choose another name, or add --force")
    heard_s, gaps = 0.0, 0
    with (
        writing(out),
        open_writer(out, chosen_format, f"Recorded from {driver}") as write,
        progress_bar(out.name) as progress,
    ):
        for block in live_blocks(open_source(driver, settings, report), seconds, stop_event()):
            write(block)
            heard_s, gaps = heard_s + block.duration_s, gaps + (block.lost > 0)
            progress(block.offset_s, seconds)
    tell(f"{out}: {heard_s:.2f} s of samples, {counted(gaps, 'gap')}")
