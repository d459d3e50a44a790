from gridsniff.daemon.signals.parts import Flag

GENERATE = (Flag("--burst", "lengths_ms", "A burst of so many milliseconds.", int, repeated=True),)
