"""The entry point. Commands load on demand, so that `status` pays for nothing else."""

import atexit
import gc
import io
import os
import sys
from pkgutil import resolve_name

import click

from gridsniff.daemon.records.compile_time import compile_notice
from gridsniff.dsp import compiling
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable

COMMANDS = {
    "run": "Run the sniffer's service.",
    "demo": "Try it all, with emulated scopes on a simulated line.",
    "status": "Show the running service's health.",
    "watch": "Follow any number of sniffers through their broker.",
    "serve": "Serve the fleet's page over a history, with no broker.",
    "report": "Say which meters fail, since when, why, and what to do.",
    "decode": "Decode captures or logs of frames.",
    "inspect": "Show every stage of a receiver, as data and plots.",
    "survey": "Gather the details of a real line's waveform, to send to the project.",
    "ber": "Simulate error-rate curves beside theory.",
    "record": "Save a source's samples as SigMF.",
    "generate": "Write a synthetic signal to a file.",
    "transmit": "Send a file or a synthetic signal through a radio on the bench.",
    "tune": "Decode live from a device, with no service.",
    "scan": "List the one-seg broadcasts that a radio hears.",
    "filter": "Design, load and measure a Pluto's FIR.",
    "wireshark": "Install the dissector and live capture for Wireshark.",
    "doctor": "Check this sniffer's set-up, and say how to fix it.",
    "bench": "Measure how much faster than real time this machine decodes.",
    "compile": "Compile the decoders ahead of their first use.",
    "provision": "Take the configuration and a login from the boot partition.",
    "spool": "Show, export or discard the records that wait for the broker.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = (
            resolve_name(f"{__package__}.{cmd_name}:command") if cmd_name in COMMANDS else None
        )
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="gridsniff")
def cli() -> None:
    """Sniff PRIME and G3 smart-meter traffic and publish it over MQTT.

    Exit status: 0 done, 1 nothing decoded or not healthy, 2 bad usage or input.
    """


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices here are tiny
    gc.set_threshold(20_000)  # importing and compiling make many objects, and few cycles
    atexit.register(gc.freeze)  # or it would spend half a second on them as it leaves
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    compiling.listeners.append(lambda: print(f"gridsniff: {compile_notice()}", file=sys.stderr, flush=True))
    try:
        cli(prog_name="gridsniff")
    except (InputError, OSError) as fault:
        named = isinstance(fault, OSError) and fault.filename
        words = f"{fault.filename}: {fault.strerror}" if isinstance(fault, OSError) and named else str(fault)
        print(f"gridsniff: {printable(words)}", file=sys.stderr)
        sys.exit(2)
