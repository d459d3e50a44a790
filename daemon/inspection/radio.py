"""The stages of the one-seg receiver and of the bench links."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.inspection.prime import hex_dump
from gridsniff.daemon.inspection.stage import Bits, Stage, constellation, in_db, spectrum_panel
from gridsniff.daemon.reports.plots import Panel, Series
from gridsniff.dsp.blocks import loops, preamble_search
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.links.am import AUDIO_RATE_HZ
from gridsniff.dsp.links.burst import ROLLOFF
from gridsniff.dsp.stream import Array, Fields, Record

_EYE_SYMBOLS, _EYE_STEPS = 120, 16


def one_seg_stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    found = tapped["found"]
    geometry, delays_us = found.geometry, 1e6 * np.arange(len(found.correlation)) / RATE_HZ
    yield Stage(
        "correlation",
        "The guard correlation",
        f"A symbol's guard repeats its end. Only mode {geometry.mode} with guard 1/{geometry.guard_ratio} piles those repeats into "
        "one triangle; its peak is the symbol's start, and a flat top means echoes.",
        {"delay_us": delays_us, "correlation": found.correlation},
        [
            Panel(
                "Guard correlation",
                "Place in the symbol (µs)",
                "Correlation (1 = exact repeat)",
                [Series(delays_us, found.correlation)],
            )
        ],
    )
    if "gains" not in tapped:
        return
    gain, kilohertz = tapped["gains"][0], geometry.offsets * RATE_HZ / geometry.fft_size / 1e3
    yield Stage(
        "channel",
        "The channel",
        "Interpolated from the scattered pilots, in time and in frequency. Regular notches come from an echo: "
        "the later it is, the closer they lie.",
        {"frequency_khz": kilohertz, "gains": tapped["gains"]},
        [
            Panel(
                "Gain",
                "From the centre (kHz)",
                "Gain (dB from the mean)",
                [Series(kilohertz, in_db(np.abs(gain) ** 2 / np.mean(np.abs(gain) ** 2)))],
            ),
            Panel(
                "Phase",
                "From the centre (kHz)",
                "Phase (degrees)",
                [Series(kilohertz, np.degrees(np.unwrap(np.angle(gain))))],
            ),
        ],
    )
    symbols = np.arange(len(tapped["carriers"]))[:, None]
    raw, gains = (tapped[name][symbols, geometry.data_places[symbols[:, 0] % 4]] for name in ("carriers", "gains"))
    yield Stage(
        "constellations",
        "The data carriers",
        "Dividing by the channel puts each carrier back on its point. Look for 4 or 16 separate clouds.",
        {"carriers": raw, "equalised": raw / gains},
        [constellation("As received", raw), constellation("Equalised", raw / gains)],
    )
    if tapped["errors"]:
        mer_db = -in_db(np.array(tapped["errors"]))
        times_s = tapped["offset_s"] + np.arange(len(mer_db)) * tapped["batch_s"]
        yield Stage(
            "mer",
            "MER over time",
            "How tight those clouds are. QPSK 2/3 needs about 4 dB; the interleaver carries it through short dips.",
            {"time_s": times_s, "mer_db": mer_db},
            [Panel("MER", "Time (s)", "MER (dB)", [Series(times_s, mer_db, style="o-" if len(mer_db) < 100 else "-")])],
        )
    yield Stage(
        "tmcc",
        "TMCC",
        "A few carriers send one bit a symbol, which marks the frame (0011010111101110 or its inverse) and says how each layer is sent.",
        bits={"tmcc": Bits((np.concatenate(tapped["tmcc_soft"]) < 0).view(np.uint8))},
        fields={key: record[key] for key in ("event", "error", "tmcc") if key in record} if record else {},
    )


def _corrections(tapped: Fields, symbols: Array, history: Array) -> Iterator[Stage]:
    track = tapped["track"]
    period, start, samples = track.guess.samples_per_symbol, track.burst.position, tapped["samples"]
    mixed = Mixer(-track.burst.cycles, 1.0).process(samples)
    fine = preamble_search.matched(
        mixed, period, ROLLOFF, start, period / _EYE_STEPS, _EYE_STEPS * min(_EYE_SYMBOLS, len(symbols))
    )
    phases = np.repeat(history[:, loops.PHASE], loops.GROUP)
    fine = (fine * np.exp(-1j * np.resize(np.repeat(phases, _EYE_STEPS), len(fine))) / abs(track.burst.gain)).real
    if len(fine) > 2 * _EYE_STEPS:
        traces = np.lib.stride_tricks.sliding_window_view(fine, 2 * _EYE_STEPS + 1)[::_EYE_STEPS]
        yield Stage(
            "eye",
            "Eye diagram",
            "The matched filter's output, each symbol laid over the others. The wider the opening at 0, the "
            "more noise and timing error it can take.",
            {"traces": traces},
            [
                Panel(
                    "Eye",
                    "Time (symbols)",
                    "In phase (nominal RMS = 1)",
                    [Series(np.linspace(-1, 1, traces.shape[1]), traces.T)],
                )
            ],
        )
    count, blind = min(len(symbols), len(phases), 400), (start // period + 0.25) * period
    shown = {
        "No correction": preamble_search.matched(
            Mixer(-track.guess.cycles, 1.0).process(samples), period, ROLLOFF, blind, period, count
        ),
        "Frequency corrected": preamble_search.matched(mixed, period, ROLLOFF, blind, period, count),
        "Timing corrected": symbols[:count] * np.exp(1j * phases[:count]),
        "Phase corrected": symbols,
    }
    yield Stage(
        "constellations",
        "Before and after each correction",
        "A frequency error spins the points into a ring, a timing error smears them, and a phase error tilts them.",
        {title.lower().replace(" ", "_"): points for title, points in shown.items()},
        [constellation(title, points) for title, points in shown.items() if len(points)],
    )


def burst_stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    track, rate_hz, result = tapped["track"], tapped["rate_hz"], tapped["result"]
    period, lags_ms = track.guess.samples_per_symbol, 1e3 * tapped["correlation_at"] / rate_hz
    yield Stage(
        "correlation",
        "Finding the burst",
        "The steps from symbol to symbol are compared with the known opening. The peak is its start, whatever the carrier's offset.",
        {"lag_ms": lags_ms, "score": tapped["correlation"]},
        [
            Panel(
                "Correlation",
                "From the burst's start (ms)",
                "Score (about 1 for a match)",
                [Series(lags_ms, tapped["correlation"])],
            )
        ],
    )
    if tapped["history"]:
        symbols, history = np.concatenate(tapped["symbols"]), np.concatenate(tapped["history"])
        counts = loops.GROUP * np.arange(1, len(history) + 1)
        offset_hz = (track.burst.cycles + history[:, loops.TURN] / (2 * np.pi * period)) * rate_hz
        slip = (history[:, loops.POSITION] - track.burst.position) / period - counts
        yield Stage(
            "loops",
            "The loops",
            "The carrier loop should settle on one frequency. The timing loop's drift is the error between the two radios' clocks.",
            {"symbol": counts, "carrier_hz": offset_hz, "timing_symbols": slip, "symbols": symbols},
            [
                Panel("Carrier loop", "Time (symbols)", "Carrier (Hz)", [Series(counts, offset_hz)]),
                Panel("Timing loop", "Time (symbols)", "Drift (symbols)", [Series(counts, slip)]),
            ],
        )
        yield from _corrections(tapped, symbols, history)
    if isinstance(result, Record) and result.kind == "image":
        picture = Panel(
            "Received",
            "Column (pixels)",
            "Row (pixels)",
            picture=result.data.squeeze(axis=2) if result.data.shape[2] == 1 else result.data,
        )
        yield Stage(
            "image",
            "The image",
            "Pixels have no check, so errors show as specks; black is what never came.",
            {"image": result.data},
            [picture],
            fields=result.fields,
        )
    elif isinstance(result, Record):
        payload, fields = (
            bytes.fromhex(result.fields["payload"]),
            {key: value for key, value in result.fields.items() if key != "payload"},
        )
        yield Stage(
            "bytes",
            "The packet",
            "Its CRC says whether it arrived whole.",
            {"payload": np.frombuffer(payload, np.uint8)},
            fields=fields,
            text=hex_dump(payload),
        )


def am_stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    baseband, audio = np.concatenate(tapped["baseband"]), np.concatenate(tapped["audio"])
    shown = slice(len(audio) // 2, len(audio) // 2 + AUDIO_RATE_HZ // 50)
    times_ms = 1e3 * (tapped["offset_s"] + np.arange(len(audio))[shown] / AUDIO_RATE_HZ)
    yield Stage(
        "envelope",
        "The envelope",
        f"The carrier, found at {tapped['carrier_hz'] / 1e3:.2f} kHz, is moved to 0 Hz and filtered. Its size "
        "is the sound, on top of a constant.",
        {"baseband": baseband},
        [Panel("Envelope", "Time (ms)", "Size (full scale = 1)", [Series(times_ms, np.abs(baseband[shown]))])],
    )
    yield Stage(
        "audio",
        "The sound",
        "The envelope without its constant. Lines at multiples of a tone's frequency are distortion.",
        {"audio": audio},
        [spectrum_panel("Audio spectrum", audio, AUDIO_RATE_HZ, 0.0, "FS")],
    )
