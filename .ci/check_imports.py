"""Imports go daemon -> hw -> dsp, and dsp touches no files, clocks, threads or terminal."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

FORBIDDEN = {
    "dsp": "gridsniff.hw gridsniff.daemon asyncio logging multiprocessing os pathlib socket subprocess sys threading time",
    "hw": "gridsniff.daemon",
}


def faults(root: Path) -> Iterator[str]:
    for layer, names in FORBIDDEN.items():
        for path in sorted((root / layer).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text())):
                imported = []
                if isinstance(node, ast.Import):
                    imported = [alias.name for alias in node.names]
                elif isinstance(node, ast.ImportFrom):
                    imported = [f"{node.module}.{alias.name}" for alias in node.names]
                    if node.level:
                        yield f"{path}:{node.lineno}: a relative import hides its direction"
                elif layer == "dsp" and isinstance(node, ast.Name) and node.id in ("print", "open"):
                    yield f"{path}:{node.lineno}: dsp must not call {node.id}"
                for name in imported:
                    if any(f"{name}.".startswith(f"{banned}.") for banned in names.split()):
                        yield f"{path}:{node.lineno}: {layer} must not import {name}"


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
    print(*found or ["imports point the right way"], sep="\n")
    sys.exit(bool(found))
