from gridsniff.daemon.signals.stage import Stage
from gridsniff.daemon.signals.view import View


class BurstView(View):
    def stages(self, tapped, record):
        yield Stage("length", "The burst", "Its length is the message.", fields={"length_ms": tapped["length_ms"]})


VIEW = BurstView()
