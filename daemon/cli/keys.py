"""The `--keys` option of `decode`, `watch` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridsniff.daemon.cli.common import PATH
from gridsniff.daemon.records.terminal import tell

if TYPE_CHECKING:
    from gridsniff.daemon.signals.deciphering import Deciphering


def _load(context: click.Context, option: click.Parameter, path: Path | None) -> "Deciphering | None":
    if path is None:
        return None
    from gridsniff.daemon.config.key_file import permission_doubt, read_keys
    from gridsniff.daemon.signals.deciphering import Deciphering

    if doubt := permission_doubt(path):
        tell(f"warning: {doubt}")
    deciphering = Deciphering(read_keys(path))
    context.call_on_close(lambda: tell(deciphering.summary()))
    return deciphering


keys_option = click.option(
    "--keys",
    type=PATH,
    callback=_load,
    metavar="FILE",
    help="Decipher with your own keys: a table with the columns meter, kind and key.",
)
