"""BPSK packets in words."""

from gridsniff.daemon.records.text import Text, figure
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable


class PacketText(Text):
    def frame_words(self, frame: Fields) -> str:
        tested, quality = frame["test_pattern"], frame["quality"]
        content = (
            f"{tested['errors']} errors in {tested['bits']} test bits"
            if tested
            else printable(bytes.fromhex(frame["payload"]))
        )
        return f"{frame['integrity']}, MER {figure(quality['mer_db'])} dB, carrier {figure(quality['freq_offset_hz'], '.0f')} Hz: {content}"


TEXT = PacketText()
