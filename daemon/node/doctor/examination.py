"""All the checks, in order."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gridsniff.daemon.node.config import load_config
from gridsniff.daemon.node.doctor import Finding, machine
from gridsniff.daemon.node.status_socket import ask_status
from gridsniff.dsp.errors import InputError


def examine(path: Path) -> Iterator[Finding]:
    yield from (libraries := list(machine.check_libraries()))
    yield from machine.check_machine()
    try:
        config = load_config(path)
    except InputError as fault:
        yield Finding("failed", "configuration", str(fault))
        return
    yield Finding("ok", "configuration", f"{path}, for the sniffer {config.node}")
    yield from (Finding("warning", "configuration", doubt) for doubt in config.doubts())
    yield from machine.check_power(config.state_dir)
    yield from machine.check_files(config)
    if all(finding.result == "ok" for finding in libraries):
        from gridsniff.daemon.node.doctor.sources import check_source

        running = {}
        with suppress(OSError):
            running = {source["name"]: source for source in ask_status(config.state_dir)["sources"]}
        for source in config.sources:
            yield from check_source(source, running.get(source.name))
    yield from machine.check_broker(config)
