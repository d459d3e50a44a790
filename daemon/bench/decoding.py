"""Decodes files one after another, and says what came of each."""

from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack

from gridsniff.daemon.bench.causes import Levels, likeliest_cause
from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.logs import Log
from gridsniff.daemon.bench.outlet import Outlet
from gridsniff.daemon.records.line_text import condition_words
from gridsniff.daemon.records.pipeline import Pipeline, Result
from gridsniff.daemon.records.terminal import progress_bar, tell
from gridsniff.daemon.records.text import conventions_words, figure
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.daemon.signals.table import DECODERS, text_for
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import counted
from gridsniff.hw.captures.inputs import LOGS, Input, open_input


class Decoding:
    def __init__(self, inputs: InputOptions, outlet: Outlet, tree: bool, keys: Deciphering | None = None) -> None:
        self._keys = keys
        self._inputs, self._outlet, self._tree, self._signal = inputs, outlet, tree, DECODERS[inputs.signal]
        self.damaged = False

    @property
    def decoded(self) -> int:
        return self._outlet.decoded

    def _take(self, results: Iterable[Result], counts: Counter[str]) -> None:
        for record, data in results:
            self._outlet.take(self._keys.take(record) if self._keys else record, data)
            outcome, count = text_for(record).outcome(record)
            counts[outcome] += count
            if record.get("event") == "conventions_adopted":
                tell(conventions_words(record))
            elif record.get("event") in ("signal_found", "band_found"):
                tell(text_for(record).event_words(record))
            elif record["kind"] == "metrics" and record.get("line") and record.get("noise_floor_db") is not None:
                floor = f"noise {figure(record['noise_floor_db'])} {record['level_unit']}"
                tell(f"the line: {'; '.join([floor, *condition_words(record)])}")
        self._outlet.flush()

    def _from_log(self, given: Input, counts: Counter[str]) -> None:
        log, before = Log(given, self._inputs), self.decoded
        self._take(((record, None) for record in log), counts)
        for topology in log.topologies() if self._tree else ():
            self._outlet.show_tree(topology)
        if log.skipped:
            raise InputError(log.skipped)
        if given.damage and (self.decoded == before or given.format == "frames"):
            raise InputError(f"{given.damage[0]}; copy it again")
        if given.damage:
            tell(f"{given.path}: warning: the file is cut short: {given.damage[0]}. What is there was decoded")

    def _from_samples(self, given: Input, counts: Counter[str]) -> str:
        """Returns the likeliest cause if nothing was decoded."""
        before, levels = self.decoded, Levels()
        with ExitStack() as stack, progress_bar(given.path.name) as progress:
            capture = self._inputs.capture(given, stack, progress)
            decoder = self._signal.make_decoder(self._inputs.options, live=not given.path.is_file())
            pipeline = Pipeline(decoder, self._inputs.envelope(given))
            for results in pipeline.run(
                map(levels.note, self._inputs.blocks(capture, progress)), self._signal.metrics_every_s
            ):
                self._take(results, counts)
        for name in pipeline.speakers if self._tree else ():
            if topology := getattr(pipeline.parts[name], "topology", None):
                self._outlet.show_tree(
                    pipeline.topology(name, topology.describe(), pipeline.time_at(pipeline.offset_s))
                )
        if capture.not_finite:
            raise InputError(
                f"{counted(capture.not_finite, 'sample is', 'samples are')} NaN or infinite, "
                f"the first being sample {capture.first_not_finite}; "
                "they were read as zero. Check --format, or mend the capture"
            )
        if capture.cut and self.decoded == before:
            raise InputError(f"the file is cut short: {capture.cut}; copy or record it again")
        if not pipeline.offset_s:
            raise InputError("the file is empty: it has no samples")
        if capture.cut:
            tell(f"{given.path}: warning: the file is cut short: {capture.cut}. What is there was decoded")
        return likeliest_cause(given, capture, self._inputs, levels) if self.decoded == before else ""

    def decode(self, name: str) -> None:
        counts, before, cause = Counter[str](), self.decoded, "it holds no frame"
        try:
            with open_input(name, self._inputs.format) as given:
                if given.format in LOGS:
                    self._from_log(given, counts)
                else:
                    cause = self._from_samples(given, counts)
        except InputError as fault:
            self.damaged = True
            tell(f"gridsniff: {fault}")
            return
        found = ", ".join(f"{count} {what}" for what, count in counts.items() if what)
        if self.decoded == before:
            tell(f"{name}: nothing decoded{f' ({found})' if found else ''}; {cause}")
        else:
            tell(f"{name}: {found or 'decoded'}")
