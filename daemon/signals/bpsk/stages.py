"""The link's stages are those of any burst."""

from gridsniff.daemon.signals.links.stages import BurstView

VIEW = BurstView()
