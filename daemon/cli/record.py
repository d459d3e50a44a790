"""`gridsniff record`."""

import queue
import threading
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import click

from gridsniff.daemon.cli.common import PATH, SECONDS, config_option, progress_bar, stop_event, tell
from gridsniff.daemon.cli.devices import choose_device, device_options
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.captures.writer import open_writer, output_format
from gridsniff.hw.drivers import open_source
from gridsniff.hw.source import DeviceError, Source

_PATIENCE_S = 15.0


def _pump(source: Source, blocks: "queue.Queue[SampleBlock | Exception | None]", stop: threading.Event) -> None:
    try:
        with closing(source.blocks()) as stream:
            for block in stream:
                blocks.put(block)
                if stop.is_set():
                    break
        blocks.put(None)
    except Exception as fault:
        blocks.put(fault)


def _report(event: str, details: Fields) -> None:
    tell(f"{event}: " + ", ".join(f"{key} {value}" for key, value in details.items() if value is not None))


@click.command()
@click.option("--out", type=PATH, required=True, help="The recording, like line.sigmf-meta. It must not exist yet.")
@click.option("--seconds", type=SECONDS, help="[default: until Ctrl-C or the source's end]")
@click.option("--force", is_flag=True, help="Replace an existing recording.")
@config_option
@click.option("--source", "name", help="Which of the configuration's sources. [default: the first]")
@device_options
def command(
    out: Path, seconds: float | None, force: bool, config_path: Path | None, name: str | None, **device: object
) -> None:
    """Save a source's samples as SigMF, gaps marked. Stop the service first if it uses the same device."""
    driver, settings = choose_device(config_path, name, device)
    if not force and (out.exists() or (output_format(out) == "sigmf" and any(out.parent.glob(f"{out.stem}.sigmf-*")))):
        raise click.UsageError(f"{out} exists; choose another name, or add --force")
    source, stop = open_source(driver, settings, _report), stop_event()
    blocks: queue.Queue[SampleBlock | Exception | None] = queue.Queue(512)
    pump = threading.Thread(target=_pump, args=(source, blocks, stop), daemon=True)
    pump.start()
    heard_s, gaps, block_s = 0.0, 0, time.monotonic()
    with open_writer(out, description=f"Recorded from {driver}") as write, progress_bar(out.name) as progress:
        while not stop.is_set():
            try:
                block = blocks.get(timeout=0.2)
            except queue.Empty:
                if source.health().get("mode") == "none" or time.monotonic() - block_s > _PATIENCE_S:
                    raise DeviceError("the source gives no samples; `gridsniff doctor` may say why") from None
                continue
            if isinstance(block, Exception):
                raise block
            if block is None:
                break
            room = len(block.samples) if seconds is None else round(seconds * block.rate_hz) - block.index
            if room > 0:
                write(kept := replace(block, samples=block.samples[:room]))
                heard_s, gaps, block_s = heard_s + kept.duration_s, gaps + (block.lost > 0), time.monotonic()
                progress(block.offset_s, seconds)
            if room < len(block.samples):
                break
    stop.set()
    pump.join(1)
    tell(f"{out}: {heard_s:.2f} s of samples, {gaps} gaps")
