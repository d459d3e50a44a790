"""The program's first line. It imports nothing, since a SIGHUP that comes during the imports would end the service."""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # it waits until the service can reload
    from gridsniff.daemon.cli import main as commands

    commands.main()
