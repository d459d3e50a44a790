"""`gridsniff bench`."""

import json
import sys
from statistics import median

import click

from gridsniff.daemon.bench.headroom import loads, speeds
from gridsniff.daemon.cli.common import json_option
from gridsniff.daemon.cli.flags import signals_option
from gridsniff.daemon.signals.table import SIGNALS

_COMFORTABLE = 2.0


@click.command()
@signals_option
@json_option
def command(signals: tuple[str, ...], as_json: bool) -> None:
    """Measure how much faster than real time each decoder runs here, on one core.

    Each figure is the median of five runs or more. Under 1, the decoder cannot keep up.
    """
    slowest = float("inf")
    for signal, load in ((name, load) for name in SIGNALS if name in (signals or SIGNALS) for load in loads(name)):
        slowest = min(slowest, speed := median(speeds(signal, load, 1.0)))
        verdict = "ample" if speed >= _COMFORTABLE else "tight" if speed >= 1 else "TOO SLOW"
        row = {
            "signal": signal,
            "load": load.name,
            "times_real_time": round(speed, 1),
            "core_percent": round(100 / speed, 2),
        }
        print(
            json.dumps(row)
            if as_json
            else f"{load.name:<52}{speed:>7.1f} x real time {100 / speed:>6.1f} % of a core  {verdict}",
            flush=True,
        )
    sys.exit(0 if slowest >= 1 else 1)
