"""Makes a warm service's workers forks of it. Each would otherwise spend a second on its imports."""

import gc
import os
import runpy
import signal
import subprocess
import sys
import traceback
from types import SimpleNamespace

import psutil


class _Fork:
    def __init__(self, command, stdin, pass_fds, env):
        self.returncode, self.pid = None, os.fork()
        if not self.pid:
            try:
                _become(command[command.index("-m") + 1 :], *pass_fds, env)
            except BaseException:
                traceback.print_exc()
            os._exit(1)

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)

    def wait(self, timeout):
        if self.returncode is None:
            try:
                self.returncode = int(psutil.Process(self.pid).wait(timeout))
            except psutil.TimeoutExpired as fault:
                raise subprocess.TimeoutExpired("a worker", timeout) from fault


def _become(arguments, descriptor, environment):
    gc.freeze()  # or the service's garbage would close descriptors whose numbers are in use again
    os.closerange(3, descriptor), os.closerange(descriptor + 1, 1 << 16)
    os.environ.clear(), os.environ.update(environment)
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")


def install():
    from gridsniff.daemon.node.workers import process

    process.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": _Fork})
