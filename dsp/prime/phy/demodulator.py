"""The two steps from a preamble to a frame, and the budget that they share."""

from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.budget import Budget
from gridsniff.dsp.prime.phy.header_reader import HeaderReader
from gridsniff.dsp.prime.phy.payload_reader import Method, PayloadReader


class Demodulator:
    def __init__(self, conventions: Conventions, channel_number: int, has_oscillator: bool, method: Method) -> None:
        self.budget = Budget(method.effort)
        self.headers = HeaderReader(conventions, channel_number, has_oscillator, self.budget)
        self.payloads = PayloadReader(conventions, channel_number, has_oscillator, method, self.budget)
