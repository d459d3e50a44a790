"""dsp takes arrays and gives values: it neither prints nor opens files. import-linter checks what it imports."""

import ast
import sys
from pathlib import Path

faults = [
    f"{path}:{node.lineno}: dsp must not call {node.id}"
    for path in sorted(Path("dsp").rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.Name) and node.id in ("print", "open")
]
sys.exit("\n".join(faults) or None)
