from itertools import repeat

from gridsniff.daemon.signals.parts import Load

from .generator import RATE_HZ, bursts

LOADS = (Load("Toy bursts", RATE_HZ, lambda: bursts(repeat(20)), 30),)
