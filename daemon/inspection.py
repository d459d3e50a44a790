"""The public way to a receiver's stages."""

from gridsniff.daemon.bench.inspecting import Inspection, inspect_capture

__all__ = ["Inspection", "inspect_capture"]
