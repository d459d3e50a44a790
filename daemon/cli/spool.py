"""`gridsniff spool`."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import click

from gridsniff.daemon.cli.common import PATH, config_option, json_option, tell
from gridsniff.daemon.config_file import find_state_dir
from gridsniff.daemon.reports.exports import FORMATS, Export, check_output
from gridsniff.daemon.spool.entry import unpack
from gridsniff.daemon.spool.queue import LOSSES
from gridsniff.daemon.spool.store import FILE_NAME, Store
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields


def _records(store: Store, unreadable: list[int]) -> Iterator[Fields]:
    """In short reads, so that the service's log can be checkpointed meanwhile."""
    after, last = 0, store.span()[1]
    while after < last and (rows := list(store.rows(after, 1000))):
        for after, packed in rows:
            if entry := unpack(packed):
                yield json.loads(entry.payload)
            else:
                unreadable.append(after)


def _summarise(path: Path, exports: list[Export]) -> Fields:
    kinds, unreadable = Counter[str](), list[int]()
    oldest = newest = None
    dropped = 0
    if path.exists():
        with closing(Store.for_reading(path)) as store:
            dropped = sum(value for name, value in store.counters().items() if name in LOSSES)
            for record in _records(store, unreadable):
                kinds[record["kind"]] += 1
                oldest, newest = oldest or record["time"], record["time"]
                for export in exports:
                    export.write(record)
    if unreadable:
        tell(f"{len(unreadable)} entries are damaged and were left out")
    size = sum(part.stat().st_size for part in path.parent.glob(f"{FILE_NAME}*"))
    return {
        "waiting": kinds.total(),
        "by_kind": dict(kinds),
        "oldest": oldest,
        "newest": newest,
        "bytes": size,
        "dropped": dropped,
    }


@click.command()
@config_option
@json_option
@click.option("--out", "--export", "outputs", type=PATH, multiple=True, help="Copy them here: .jsonl .csv .pcapng .txt")
def command(config_path: Path | None, as_json: bool, outputs: tuple[Path, ...]) -> None:
    """Show or export the records on disk that wait for the broker. It only reads, so the service may be running."""
    folder = find_state_dir(config_path)
    if not folder.is_dir():
        raise InputError(f"there is no state directory {folder}; has the service run with this --config?")
    for path in outputs:
        check_output(path, tuple(FORMATS))
    with ExitStack() as stack:
        try:
            summary = _summarise(folder / FILE_NAME, [stack.enter_context(Export(path)) for path in outputs])
        except sqlite3.Error as fault:
            raise InputError(
                f"the spool cannot be read ({fault}); if it is damaged, the service salvages it"
            ) from fault
    if as_json:
        print(json.dumps(summary))
        return
    print(
        f"{summary['waiting']} records wait, in {summary['bytes'] / 1e6:.1f} MB; {summary['dropped']} have been dropped"
    )
    if summary["waiting"]:
        kinds = ", ".join(f"{kind} {count}" for kind, count in summary["by_kind"].items())
        print(f"{kinds}; from {summary['oldest']} to {summary['newest']}")
