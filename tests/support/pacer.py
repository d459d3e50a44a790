"""Moves bytes at a steady pace. ARGS: bytes a second, and a file to write out; with none, it drains standard input."""

import os
import sys
import time

rate, path = float(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None
print("pacing", file=sys.stderr, flush=True) if path else None
source, start_s, moved = os.open(path, os.O_RDONLY) if path else 0, time.monotonic(), 0
while data := os.read(source, 16384) or (path and bytes(16384)):
    if path:
        sys.stdout.buffer.write(data), sys.stdout.buffer.flush()
    moved += len(data)
    time.sleep(max(0, start_s + moved / rate - time.monotonic()))
