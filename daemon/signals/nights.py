"""What `generate` needs for a simulated night on any power line: its options, its truth, and its records or its tone."""

import csv
import json
import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.signals.recipe import Recipe
from gridsniff.daemon.signals.replaying import LogReplay
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.sim.night import TONE_HZ, Heard, Night, Scenario
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.timestamps import iso_time, unix_time

START = "2026-03-01T22:00:00Z"
TONE_OVER_FLOOR_DB, USUAL_SNR_DB = 17.0, 28.0
_FLOOR_DB, _NEEDED_SNR_DB, _METRICS_EVERY_S = -48.0, 2.0, 10.0
_SAMPLES_S, _FRAMES_S, _SIGNAL_RMS = 120.0, 3 * 3600.0, 0.1
_CELLS, _FIRST_HZ, _CELL_HZ = 44, 22_000, 2000


def is_night(recipe: Recipe) -> bool:
    return any(recipe.own.get(key) for key in ("faults", "missed", "unheard", "formed", "planted", "meter_list"))


def _fault(given: str) -> tuple[str, float | None]:
    cause, _, start = given.partition("@")
    try:
        if not start or 0 <= float(start) < math.inf:
            return cause, float(start) if start else None
    except ValueError:
        pass
    raise InputError(f"write --fault like meter_lost, or with its start in seconds like meter_lost@600; not {given!r}")


def for_samples(recipe: Recipe) -> Recipe:
    """Samples are large, so a night of them is short, and its keep-alives come fast. It needs some noise to measure."""
    if not is_night(recipe):
        return recipe
    snr_db = USUAL_SNR_DB if math.isinf(recipe.impairments.snr_db) else recipe.impairments.snr_db
    return replace(recipe, seconds=recipe.seconds or _SAMPLES_S, impairments=replace(recipe.impairments, snr_db=snr_db))


def scenario(recipe: Recipe) -> Scenario:
    own = recipe.own
    if recipe.payloads or recipe.count or recipe.length:
        raise InputError("a simulated night makes its own frames; leave out --text, --hex, --frames and --length")
    return Scenario(
        own["meters"] or 12,
        recipe.seconds or _FRAMES_S,
        tuple(map(_fault, own["faults"])),
        own["levels"] or 2,
        own["missed"] or 0.0,
        own["unheard"] or 0.0,
        own["formed"],
        seed=recipe.seed,
    )


def planted(night: Night, start_s: float | None) -> list[Fields]:
    return [
        {
            "cause": fault.cause,
            "since_s": round(fault.since_s, 3),
            "until_s": round(fault.until_s, 3) if fault.until_s < night.scenario.seconds else None,
            "since": None if start_s is None else iso_time(start_s + fault.since_s),
            "meters": [{"eui": meter.eui.hex(":"), "serial": meter.serial} for meter in fault.meters],
        }
        for fault in night.faults
    ]


def write_truth(night: Night, recipe: Recipe, start_s: float | None = None) -> None:
    if path := recipe.own["planted"]:
        path.write_text("".join(json.dumps(fault) + "\n" for fault in planted(night, start_s)))
    if path := recipe.own["meter_list"]:
        absent = [meter for fault in night.faults if fault.cause == "never_heard" for meter in fault.meters]
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(
                [("serial", "mac"), *((one.serial, one.eui.hex(":")) for one in night.meters + absent)]
            )


def with_faults(samples: Iterable[Array], night: Night, recipe: Recipe, rate_hz: float) -> Iterator[Array]:
    """Adds the planted interferers, each while it lasts."""
    write_truth(night, recipe)
    tone_rms = np.float32(_SIGNAL_RMS * 10 ** ((TONE_OVER_FLOOR_DB - recipe.impairments.snr_db) / 20))
    mixer, position = Mixer(TONE_HZ - (recipe.center_hz or 0), rate_hz), 0
    for chunk in samples:
        times_s, position = (position + np.arange(len(chunk))) / rate_hz, position + len(chunk)
        amplitudes = np.zeros(len(chunk), np.float32)
        for fault in night.faults:
            if fault.cause == "interferer":
                amplitudes[(fault.since_s <= times_s) & (times_s < fault.until_s)] = tone_rms
        tone = mixer.process(amplitudes)
        yield chunk + (np.float32(2**0.5) * tone.real if recipe.center_hz is None else tone)


def _metrics(night: Night, end_s: float, frames: int, busy_s: float, seconds: float) -> Fields:
    def share_of(cause: str) -> float:
        lasting = (
            min(end_s, one.until_s) - max(end_s - seconds, one.since_s) for one in night.faults if one.cause == cause
        )
        return min(1.0, sum(max(0.0, length_s) for length_s in lasting) / seconds)

    covered, has_tone = round(1 - share_of("sniffer_blind"), 3), share_of("interferer") > 0.5
    tone_db, cell_db = _FLOOR_DB + TONE_OVER_FLOOR_DB, round(_FLOOR_DB - 10 * math.log10(24), 1)
    levels_db = [
        tone_db if has_tone and abs(_FIRST_HZ + n * _CELL_HZ - TONE_HZ) <= _CELL_HZ / 2 else cell_db
        for n in range(_CELLS)
    ]
    line = {
        "spectrum": {"first_hz": _FIRST_HZ, "step_hz": _CELL_HZ, "levels_db": levels_db},
        "tones": [{"frequency_hz": TONE_HZ, "level_db": tone_db, "over_floor_db": tone_db - cell_db}] * has_tone,
        "interferer_loss_db": round(10 * math.log10(1 + has_tone * 10 ** (TONE_OVER_FLOOR_DB / 10)), 1),
        "impulses": {"rate_per_s": 0.0, "width_us": None, "level_db": None, "mains_hz": None},
        "cycle": None,
    }
    return {
        "interval_s": seconds,
        "frames": {"total": frames, "by_scheme": {}, "by_result": {"ok": frames, "bad": 0, "unchecked": 0}},
        "failures": {},
        "snr_db": dict.fromkeys(("mean", "min", "max")),
        "noise_floor_db": _FLOOR_DB if covered else None,
        "level_unit": "dBV",
        "occupancy": round(min(1.0, busy_s / seconds / covered), 4) if covered else None,
        "line": line if covered else None,
        "capture": {
            "rate_hz": None,
            "samples": 0,
            "covered": covered,
            "gaps": 0,
            "lost_s": round(seconds * (1 - covered), 3),
            "clipping": None,
        },
    }


def records(
    night: Night, frames: Iterable[Heard], replay: LogReplay, envelope: Envelope, start_s: float
) -> Iterator[Fields]:
    """As a node would publish them, but with figures that are drawn, and not measured from samples."""
    scatter, every_s = random.Random(night.scenario.seed), min(_METRICS_EVERY_S, night.period_s)
    due_s, count, busy_s = every_s, 0, 0.0
    for heard in frames:
        while heard.start_s >= due_s:
            yield envelope.wrap("metrics", _metrics(night, due_s, count, busy_s, every_s), start_s + due_s, due_s)
            due_s, count, busy_s = due_s + every_s, 0, 0.0
        count, busy_s = count + 1, busy_s + heard.duration_s
        snr_db = round(USUAL_SNR_DB + heard.gain_db + scatter.gauss(0, 0.7), 1)
        quality = {
            "snr_db": snr_db,
            "level_db": round(_FLOOR_DB + snr_db, 1),
            "level_unit": "dBV",
            "margin_db": round(snr_db - _NEEDED_SNR_DB, 1),
        }
        line = {"time_s": start_s + heard.start_s, "offset_s": round(heard.start_s, 6), "quality": quality}
        yield from replay.take([(heard.pdu, line | {"phy": {"duration_s": round(heard.duration_s, 6)}})])
    yield from replay.finish()


def generate_records(signal: str, recipe: Recipe) -> Iterator[Fields]:
    if not (simulate := SIGNALS[signal].part("night", "simulate") if signal in SIGNALS else None):
        raise InputError(f"--signal {signal} has no frames to write; choose a format for samples, like .sigmf-meta")
    if (start_s := unix_time(recipe.own["start"] or START)) is None:
        raise InputError(f"write --start like {START}")
    night, frames = simulate(scenario(recipe), recipe)
    write_truth(night, recipe, start_s)
    envelope = Envelope("simulated", "line", signal, f"{recipe.seed:016x}")
    yield from records(
        night, frames, SIGNALS[signal].part("replay", "Replay")(SIGNALS[signal].options(), envelope), envelope, start_s
    )
