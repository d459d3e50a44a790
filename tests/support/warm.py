"""Runs `gridsniff` in a fork of a process that has its libraries loaded, which is most of what a short command costs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

from gridsniff.daemon.cli.main import main

_FORKS = get_context("forkserver")
_environment = None  # that of the warm process; None until it is wanted


def _present_environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


def allow():
    global _environment
    _environment = _present_environment()
    _FORKS.set_forkserver_preload(["tests.support.warm_imports"])


def is_possible():
    return _environment == _present_environment()


def _run(arguments, folder, out, err):
    os.chdir(folder)
    os.dup2(out.fileno(), 1), os.dup2(err.fileno(), 2)
    out.close(), err.close()
    sys.stdout, sys.stderr = (open(number, "w", closefd=False, buffering=1) for number in (1, 2))  # noqa: SIM115
    sys.argv = ["gridsniff", *arguments]
    main()


def _read(connection):
    with connection, open(connection.fileno(), "rb", closefd=False) as stream:
        return stream.read()


def run(arguments, timeout, cwd=None):
    readers, writers = zip(_FORKS.Pipe(duplex=False), _FORKS.Pipe(duplex=False), strict=True)
    process = _FORKS.Process(target=_run, args=(arguments, cwd or os.getcwd(), *writers))
    process.start()
    for writer in writers:
        writer.close()
    with ThreadPoolExecutor() as pool:
        output = pool.map(_read, readers)
        try:
            process.join(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, *output)
