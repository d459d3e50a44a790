"""Runs `gridsniff` in a fork of a process that has its libraries loaded, which is most of what a short command costs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

from gridsniff.daemon.cli.main import main
from tests.support import forked_workers

_FORKS = get_context("forkserver")
# No import reads these, so a fork can be given others.
_READ_WHEN_USED = ("PYTEST_", "HOME", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET", "WATCHDOG_USEC", "BITLIB_", "RADIO")
_environment = None  # that of the warm process; None until it is wanted


def _fixed(environment):
    return {name: value for name, value in environment.items() if not name.startswith(_READ_WHEN_USED)}


def allow():
    global _environment
    _environment = dict(os.environ)
    _FORKS.set_forkserver_preload(["tests.support.warm_imports"])


def is_possible(environment=os.environ):
    return _environment is not None and _fixed(_environment) == _fixed(environment)


def _enter(environment, folder, function, *arguments):
    os.environ.clear(), os.environ.update({"OPENBLAS_NUM_THREADS": "1"} | environment)
    os.chdir(folder)
    function(*arguments)


def _start(function, *arguments, environment=os.environ, cwd=None):
    process = _FORKS.Process(target=_enter, args=(dict(environment), cwd or os.getcwd(), function, *arguments))
    process.start()
    return process


def _print_to(out, err):
    os.dup2(out.fileno(), 1), os.dup2(err.fileno(), 2)
    out.close(), err.close()
    sys.stdout, sys.stderr = (open(number, "w", closefd=False, buffering=1) for number in (1, 2))  # noqa: SIM115


def _command(arguments, out, err):
    _print_to(out, err)
    sys.argv = ["gridsniff", *arguments]
    main()


def _code(source, out, err):
    _print_to(out, err)
    sys.path.insert(0, os.getcwd())
    sys.dont_write_bytecode = True
    exec(source, {})


def _read(connection):
    with connection, open(connection.fileno(), "rb", closefd=False) as stream:
        return stream.read()


def _complete(function, subject, timeout, cwd):
    readers, writers = zip(_FORKS.Pipe(duplex=False), _FORKS.Pipe(duplex=False), strict=True)
    process = _start(function, subject, *writers, cwd=cwd)
    for writer in writers:
        writer.close()
    with ThreadPoolExecutor() as pool:
        output = pool.map(_read, readers)
        try:
            process.join(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(subject, process.exitcode, *output)


def run(arguments, timeout, cwd=None):
    return _complete(_command, arguments, timeout, cwd)


def run_python(source, timeout, cwd):
    """As `python -B -c` would."""
    return _complete(_code, source, timeout, cwd)


def _in_background(arguments, log):
    forked_workers.install()
    _command(arguments, open(os.devnull, "w"), log.open("a"))  # noqa: SIM115


class Background:
    """A command that runs on, with as much of a Popen as the tests use."""

    def __init__(self, arguments, log, environment):
        self._arguments, self._process = arguments, _start(_in_background, arguments, log, environment=environment)
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def send_signal(self, number):
        os.kill(self.pid, number)

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.poll()
