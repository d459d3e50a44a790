"""Gathers what would settle a signal's unconfirmed conventions."""

from collections.abc import Iterable
from importlib.metadata import version

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock


def survey(inputs: InputOptions, blocks: Iterable[SampleBlock]) -> Fields:
    signal = SIGNALS[inputs.signal]
    if not (make_survey := signal.part("survey", "Survey")):
        raise InputError(f"--signal {inputs.signal} has no unconfirmed conventions to survey")
    gathered = make_survey()
    metrics: Fields = {}
    pipeline = Pipeline(signal.make_decoder(inputs.options, tap=gathered.tap), Envelope("", "", inputs.signal))
    for results in pipeline.run(blocks, float("inf")):
        for record, _ in results:
            gathered.notice(record)
            metrics = record if record["kind"] == "metrics" else metrics
    head = {
        "survey": 1,
        "signal": inputs.signal,
        "version": version("gridsniff"),
        "seconds": round(pipeline.offset_s, 1),
    }
    return (
        head
        | {name: metrics.get(name) for name in ("capture", "snr_db", "failures", "conventions")}
        | dict(gathered.report())
    )
