"""Debian's PostgreSQL, as a server of the test's own on loopback."""

import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

from gridsniff.daemon.bench.local_broker import free_port
from tests.support import needs

PASSWORD = "only-for-these-tests"
_PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: int(path.parent.name), default=None)
needs_postgresql = needs(_PROGRAMS, "postgresql")


class PostgreSQL:
    def __init__(self):
        self.port, self._user = free_port(), "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self.url = f"postgresql://sniffer:{PASSWORD}@127.0.0.1:{self.port}/postgres"

    def _run(self, program, *arguments):
        command = [_PROGRAMS / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "-w", "-l", self._folder / "log", "-o", options, "start")

    def stop(self):
        self._run("pg_ctl", "-w", "-m", "immediate", "stop")

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="gridsniff-postgresql-"))
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            os.chown(self._folder, pwd.getpwnam(self._user).pw_uid, -1)
        self._run(
            "initdb",
            "--no-sync",
            "-E",
            "UTF8",
            "-U",
            "sniffer",
            "-A",
            "scram-sha-256",
            "--pwfile",
            self._folder / "password",
        )
        self.start()
        return self

    def __exit__(self, *exception):
        if (self._folder / "data/postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self._folder)
