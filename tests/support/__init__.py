"""What tests and benchmarks share."""

import json
import os
import subprocess
import sys
import time
from functools import cache
from importlib.resources import files
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from tests.support import warm

ROOT = Path(__file__).parents[2]
VECTORS = ROOT.parent / "shared" / "vectors"
GRIDSNIFF = [sys.executable, "-P", "-m", "gridsniff.daemon"]
needs_vectors = pytest.mark.skipif(not VECTORS.is_dir(), reason="the outside captures in ../shared/vectors are absent")


def needs(found, package):
    """Skip where a system package is missing. CI installs them all, and conftest.py fails any such skip there."""
    return pytest.mark.skipif(not found, reason=f"needs the package {package}")


def cli(*arguments, stdin=None, status=0, cold=False, **options):
    """`cold` insists on a process that starts from nothing."""
    words = list(map(str, arguments))
    if cold or stdin is not None or options.keys() - {"cwd"} or not warm.is_possible():
        done = subprocess.run([*GRIDSNIFF, *words], input=stdin, capture_output=True, timeout=200, **options)
    else:
        done = warm.run(words, 200, **options)
    done.out, done.err = done.stdout.decode(errors="replace"), done.stderr.decode()
    assert "Traceback" not in done.err, done.err
    assert status is None or done.returncode == status, (done.returncode, done.err, done.out[-2000:])
    return done


def launch(*arguments, log, environment=(), wrapper=(), cold=False):
    """Starts a command that runs on. Its standard error is added to `log`."""
    words, environment = list(map(str, arguments)), os.environ | dict(environment)
    with log.open("a") as errors:
        if cold or wrapper or not warm.is_possible(environment):
            command = [*wrapper, *GRIDSNIFF, *words]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, env=environment)
        return warm.Background(words, log, environment)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def _closed(schema):
    """The shipped schemas allow new fields; in tests, a field that they do not describe is a fault."""
    if isinstance(schema, list):
        return [_closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {key: value if key == "if" else _closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **closed} if "properties" in schema else closed


@cache
def _validator(kind):
    schema = json.loads(files("gridsniff.daemon.schemas").joinpath(f"{kind}.json").read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(_closed(schema))


def validate(record):
    _validator(record["kind"]).validate(record)
    return record
