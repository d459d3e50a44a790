"""The PRIME receiver's stages, from what its tap gave for one preamble."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.prime import diagnosis, text
from gridsniff.daemon.signals.prime.options import Options
from gridsniff.daemon.signals.stage import Bits, Stage, constellation, in_db
from gridsniff.daemon.signals.view import Failure, LineView, bytes_stage
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import BY_FRAME_TYPE
from gridsniff.dsp.prime.phy import demod, fec
from gridsniff.dsp.prime.phy.params import BC_LEAD, CHIRP, OFFSETS, RATE_HZ, SPACING_HZ
from gridsniff.dsp.prime.phy.sync import WORTH_TRYING
from gridsniff.dsp.stream import Array, Fields


def _spans(tapped: Fields) -> list[tuple[float, float, str]]:
    header, start_s = tapped["header"], tapped["offset_s"]
    phy_type, names = tapped["phy_type"], ["preamble", "header", "payload"]
    edges = [
        0,
        phy_type.chirps * CHIRP,
        phy_type.length(0),
        *([phy_type.length(header.symbols)] if header and header.symbols else []),
    ]
    if tapped["frame_type"] == "BC":
        edges, names = [0, *(BC_LEAD + edge for edge in edges)], ["type A lead", *names]
    return [(start_s + edges[n] / RATE_HZ, start_s + edges[n + 1] / RATE_HZ, names[n]) for n in range(len(edges) - 1)]


def _chirp(tapped: Fields) -> Stage:
    scores = tapped["correlation"]
    lags_ms = 1e3 * (np.arange(len(scores)) - CHIRP) / RATE_HZ
    series = [Series(lags_ms, scores, "score"), Series(lags_ms[[0, -1]], np.full(2, WORTH_TRYING), "threshold", "--")]
    return Stage(
        "correlation",
        "Finding the chirp",
        "The signal's phase is compared with the known chirp at every delay. One sharp peak near 1 is a clean line, and type B has four; "
        "smaller peaks just after it are echoes, and a wide low hump suggests a wrong sample rate.",
        {"lag_ms": lags_ms, "score": scores, "baseband": tapped["baseband"]},
        [Panel("Chirp correlation", "Delay from the preamble's start (ms)", "Score (about 1 for a match)", series)],
    )


def _channel(gain: Array, kilohertz: Array) -> Stage:
    degrees = np.degrees(np.unwrap(np.angle(gain)))
    level = degrees - np.polyval(np.polyfit(kilohertz, degrees, 1), kilohertz)
    return Stage(
        "channel",
        "The channel",
        "What the line did to each carrier, measured on the header. Ripple means echoes; carriers in a deep notch make most errors.",
        {"frequency_khz": kilohertz, "gain": gain},
        [
            Panel(
                "Gain",
                "Frequency (kHz)",
                "Gain (dB from the mean)",
                [Series(kilohertz, in_db(np.abs(gain) ** 2 / np.mean(np.abs(gain) ** 2)))],
            ),
            Panel("Phase, less the plain delay", "Frequency (kHz)", "Phase (degrees)", [Series(kilohertz, level)]),
        ],
    )


def _carriers(carriers: Array, kilohertz: Array) -> Stage:
    levels = in_db(np.abs(carriers) ** 2 / np.mean(np.abs(carriers) ** 2))
    extent = (-0.5, len(carriers) - 0.5, kilohertz[0], kilohertz[-1])
    return Stage(
        "carriers",
        "Carriers after the FFT",
        "Each symbol becomes 97 carriers, all sent equally strong. A dark or bright row is a notch or a tone; an odd column is an impulse.",
        {"carriers": carriers},
        [
            Panel(
                "Carrier levels",
                "Symbol (the header's come first)",
                "Frequency (kHz)",
                picture=levels.T,
                extent=extent,
                scale_label="dB from the mean",
            )
        ],
    )


def _constellations(tapped: Fields) -> Stage:
    if "differentials" in tapped:
        raw, differentials, order = (
            tapped["carriers"][tapped["phy_type"].header_symbols :],
            tapped["differentials"],
            1 << tapped["chain"].bits,
        )
        level = raw / tapped["gain"]
        level = level * np.exp(-1j * np.angle((level**order).sum(axis=1, keepdims=True)) / order)
        shown = {
            "Carriers": raw,
            "Carriers, equalised": level,
            "Steps": demod.products(raw),
            "Steps, equalised": differentials,
        }
    else:
        shown = {"Header carriers": tapped["header_carriers"], "Header steps": tapped["header_differentials"]}
    return Stage(
        "constellations",
        "Constellations",
        "The data is in the phase step from each carrier to the next. The carriers lie on a ring, since delay turns each one "
        "further; differential detection removes that, and equalising removes what is left. Look for 2, 4 or 8 separate clouds.",
        {title.lower().replace(", ", "_").replace(" ", "_"): points for title, points in shown.items()},
        [constellation(title, points) for title, points in shown.items()],
    )


def _snr(tapped: Fields, kilohertz: Array) -> Stage:
    chain = tapped["chain"]
    decided = chain.differentials(tapped["coded_bits"])
    by_carrier = -in_db(np.mean(np.abs(tapped["differentials"] - EIGHTHS[decided]) ** 2, axis=0) / 2)
    by_symbol = -in_db(tapped["symbol_errors"])
    return Stage(
        "snr",
        "SNR by carrier and by symbol",
        "From each differential symbol's distance to the point that was decoded. "
        "A dip over frequency is a tone or a notch; a dip over time is "
        "an impulse, or a poor seam between two scopes. With few symbols the upper curve is rough.",
        {"by_carrier_db": by_carrier, "by_symbol_db": by_symbol},
        [
            Panel("By carrier", "Frequency (kHz)", "SNR (dB)", [Series(kilohertz[1:], by_carrier)]),
            Panel(
                "By symbol",
                "Symbol (the header's come first)",
                "SNR (dB)",
                [Series(np.arange(len(by_symbol)), by_symbol, style="o-")],
            ),
        ],
    )


def _bit_stages(name: str, chain: fec.CodingChain, llrs: Array, decoded: Array) -> dict[str, Bits]:
    descrambled = (llrs < 0).view(np.uint8)
    deinterleaved = descrambled ^ chain.scrambler
    return {
        f"{name}_demapped": Bits(deinterleaved[np.argsort(chain.permutation)]),
        f"{name}_deinterleaved": Bits(deinterleaved),
        f"{name}_descrambled": Bits(descrambled, descrambled != chain.encode(decoded)),
        f"{name}_decoded": Bits(decoded),
    }


def _bits(tapped: Fields) -> Stage:
    bits = _bit_stages("header", tapped["header_chain"], tapped["header_llrs"], tapped["header_bits"])
    if "bits" in tapped:
        bits |= _bit_stages("payload", tapped["chain"], tapped["llrs"], tapped["bits"])
    return Stage(
        "bits",
        "From differential symbols to bits",
        "Each differential symbol gives 1 to 3 bits. The deinterleaver spreads neighbours apart, "
        "the descrambler removes a known sequence, and "
        "the decoder uses the code's redundancy. Marked bits were corrected: a few are harmless, one in ten is the limit.",
        bits=bits,
    )


def _stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    """As far as the frame got."""
    kilohertz = (tuning.channel_hz(tapped["channel"]) + OFFSETS * SPACING_HZ) / 1e3
    yield _chirp(tapped)
    if "header_carriers" not in tapped:
        return
    if tapped["gain"] is not None:
        yield _channel(tapped["gain"], kilohertz)
    yield _carriers(tapped["carriers" if "carriers" in tapped else "header_carriers"], kilohertz)
    yield _constellations(tapped)
    if "differentials" in tapped:
        yield _snr(tapped, kilohertz)
    yield _bits(tapped)
    if header := tapped["header"]:
        fields = {
            "header": {
                "scheme": header.scheme.name,
                "symbols": header.symbols,
                "pad_bytes": header.pad_bytes,
                "mac_h": header.pdu_start.hex(),
                "frame_type": tapped["frame_type"],
                "common_phase_step_turns": round(tapped["decoded"].line.rotation / (2 * np.pi) % 1, 3),
            },
            "conventions": {name: getattr(tapped["conventions"], name) for name in BY_FRAME_TYPE[header.phy_type.name]},
        }
        fields |= {key: record[key] for key in ("integrity", "mac", "quality")} if record else {}
        yield Stage(
            "fields",
            "Header and MAC fields",
            "The header says how the payload is sent; the MAC's own checks say whether it arrived whole.",
            fields=fields,
        )
    if record:
        yield bytes_stage(record, "The whole PDU")


class PrimeView(LineView):
    spectrum_hint = (
        "Channel 1 is a flat block from 42 to 89 kHz that opens with a chirp; a steady line is an interfering tone."
    )

    def spans(self, tapped: Fields) -> list[tuple[float, float, str]]:
        return _spans(tapped)

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        return _stages(tapped, record)

    def content(self, record: Fields) -> str:
        return f"{text.scheme_words(record['phy'])}, {text.summary(record) or text.payload_text(record)[:60]}"

    def causes(self, failure: Failure, options: Options) -> list[str]:
        return diagnosis.causes(failure, options)


VIEW = PrimeView()
