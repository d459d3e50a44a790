"""The options that all power-line signals take."""

from pathlib import Path

from gridsniff.daemon.signals.parts import Flag

CONVENTION = Flag(
    "--convention",
    "conventions",
    "Set a detail of the waveform that is otherwise found, like chirp=down.",
    dict,
    metavar="NAME=VALUE",
)
PAYLOAD = Flag("--payload", "payload", "headers leaves readings and passwords out.", choices=("full", "headers"))
EFFORT = Flag(
    "--effort",
    "effort",
    "How much CPU may go into weak and colliding frames; 0 means none. [default: 4]",
    float,
    limits=(0, 100),
)
METERS = Flag("--meters", "meters", "Simulate a whole network of this many meters.", int, limits=(1, 2000))
TRUTH = Flag("--truth", "truth", "Also write what was sent, as JSON lines.", Path)
LEVELS = Flag("--levels", "levels", "The most hops from the concentrator to a meter.", int, limits=(1, 16), default=2)
NIGHT = (
    Flag(
        "--fault",
        "faults",
        "Plant this cause in a simulated night; may be repeated.",
        repeated=True,
        metavar="CAUSE[@SECONDS]",
    ),
    Flag("--missed", "missed", "The share of a night's frames that the sniffer misses.", float, limits=(0, 1)),
    Flag("--unheard", "unheard", "The share of its meters that the sniffer never hears.", float, limits=(0, 1)),
    Flag("--formed", "formed", "Its meters registered before listening began.", bool),
    Flag("--start", "start", "When a night of frames begins, in ISO 8601.", metavar="TIME"),
    Flag("--planted", "planted", "Also write its faults, as JSON lines.", Path),
    Flag("--meter-list", "meter_list", "Also write its meters, as CSV for `report --meters`.", Path),
)
