"""Received images in words."""

from gridsniff.daemon.records.text import Text
from gridsniff.dsp.stream import Fields


class ImageText(Text):
    def outcome(self, record: Fields) -> tuple[str, int]:
        if record["kind"] == "image":
            return "whole images" if record["complete"] else "incomplete images", 1
        return super().outcome(record)


TEXT = ImageText()
