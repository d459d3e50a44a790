"""The two steps from a preamble to a frame, and the budgets that they draw on."""

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.clear_run import ClearReader
from gridsniff.dsp.prime.phy.header_reader import HeaderReader
from gridsniff.dsp.prime.phy.layout import RATE_HZ, SYMBOL
from gridsniff.dsp.prime.phy.payload_reader import Method, PayloadReader

_SEARCH_EFFORT = 0.25  # some 50 type A headers a second, whatever `effort` is: a deaf node is of no use


class Demodulator:
    def __init__(self, adoption: Adoption[Conventions], channel_number: int, method: Method) -> None:
        # Apart, so that a distorted line, where every frame looks like a collision, takes nothing from the weak ones.
        self._budgets = [
            Budget(effort, SYMBOL, RATE_HZ) for effort in (method.effort, _SEARCH_EFFORT, method.effort / 2)
        ]
        dear, searches, self.collisions = self._budgets
        self._dear = dear
        self.channel_number = channel_number
        self.headers = HeaderReader(adoption, channel_number, dear, searches)
        self.payloads = PayloadReader(channel_number, method, dear)
        self.clear = ClearReader(adoption, channel_number) if method.reads_runs else None

    def shed(self, shedding: bool) -> None:
        self._dear.frozen = self.collisions.frozen = shedding

    def earn(self, samples: int) -> None:
        for budget in self._budgets:
            budget.earn(samples)
