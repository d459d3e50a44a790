"""Reads a status and says in plain words what is wrong. A node with no problems is healthy."""

from collections.abc import Iterator

from gridsniff.dsp.stream import Fields


def find_problems(status: Fields) -> Iterator[str]:
    for source in status["sources"]:
        if source["state"] not in ("running", "ended"):
            yield f"source {source['name']}: {source['error'] or source['state']}"
        elif problem := source["device"].get("problem"):
            yield f"source {source['name']}: {problem}"
        for scope in source["device"].get("scopes", ()):
            if scope["error"]:
                yield f"scope {scope['link']}: {scope['error']}"
    broker = status["broker"]
    if broker["url"] and (broker["error"] or not broker["connected"]):
        yield f"broker {broker['url']}: {broker['error'] or 'connecting'}"
    if status["spool"]["error"]:
        yield status["spool"]["error"]
    elif status["history"]["error"]:  # a disk that fails both is one problem
        yield status["history"]["error"]
    if status["config_error"]:
        yield f"the new configuration was refused, and the old one still runs: {status['config_error']}"
    if status["system"]["under_voltage"]:
        yield "the supply voltage is too low, which makes USB fail; use a stronger supply and a powered hub"
