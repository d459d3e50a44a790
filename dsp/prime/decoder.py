"""The PRIME decoder: samples in; frames, events and metrics out."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.carriers import channel_response
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.decoder import LineDecoder
from gridsniff.dsp.line.metrics import Tally
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import BY_FRAME_TYPE, CHOICES, USUAL, Conventions
from gridsniff.dsp.prime.listener import ChannelListener, OffsetFinder
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.prime.phy import quality
from gridsniff.dsp.prime.phy.header import passing_checks
from gridsniff.dsp.prime.phy.header_reader import DecodedHeader
from gridsniff.dsp.prime.phy.noise import CELL
from gridsniff.dsp.prime.phy.params import BAND_HZ, FRAME_TYPES, RATE_HZ
from gridsniff.dsp.prime.phy.payload_reader import Frame, Method
from gridsniff.dsp.prime.phy.receiver import CHUNK, Demodulator, Receiver, Result
from gridsniff.dsp.stream import Array, Record, SampleBlock, Tap

_MOST_IN_DOUBT = 4
_SAME_START_S = 0.005
_CLEAR_PREAMBLE = 0.6
_CLEAR_MARGIN = 10 ** (3 / 10)


class PrimeDecoder(LineDecoder[DecodedHeader, Frame]):
    def __init__(
        self,
        *,
        channels: Sequence[int] | str | None = None,
        sna: Iterable[str] = (),
        payload: str = "full",
        conventions: Mapping[str, str] | None = None,
        effort: float = 4.0,
        hold_s: float = 120.0,
        silence_s: float | None = None,
        max_offset_hz: float = 0.0,
        hard_decisions: bool = False,
        slope_only: bool = False,
        tap: Tap | None = None,
    ) -> None:
        self._chunk = CHUNK // 4 if max_offset_hz else CHUNK  # a correction takes hold only in the next one
        self._analyser = Analyser(sna, payload == "headers", hold_s, silence_s)
        adoption = Adoption(USUAL, CHOICES, BY_FRAME_TYPE, conventions or {})
        super().__init__(self._chunk, RATE_HZ, adoption, self._analyser, tap)
        self._wanted, self._method = channels, Method(effort, hard_decisions, slope_only)
        self._offsets = OffsetFinder(adoption, max_offset_hz)
        self._demodulators: dict[int, Demodulator] = {}
        self._channels: list[ChannelListener] = []
        self._in_use: list[int] = []  # the channels that have carried a frame
        self._doubtful: Counter[Conventions] = Counter()
        self._spread_starts_s: deque[float] = deque(maxlen=64)

    def _counted_channels(self) -> list[int]:
        """With `channels="auto"`, one that has carried no frame is listened to, and adds nothing to the figures."""
        numbers = [channel.number for channel in self._channels]
        return ([one for one in self._in_use if one in numbers] or numbers[:1]) if self._wanted == "auto" else numbers

    def _open(self, first: SampleBlock) -> None:
        self._channels = []
        for number in tuning.choose(self._wanted, first.rate_hz, first.center_hz if first.is_complex else None):
            if number not in self._demodulators:
                self._demodulators[number] = Demodulator(self.conventions, number, self._method)
            receiver = Receiver(self._demodulators[number], self._analyser.check, self._tap is not None, self._chunk)
            self._channels.append(ChannelListener(number, first, receiver, self._offsets))
        self._measure_on(self._counted_channels()[0], first)

    def _measure_on(self, number: int, first: SampleBlock) -> None:
        """The line's condition is measured on one channel."""
        band_hz = tuning.channel_hz(number) - BAND_HZ / 2, tuning.channel_hz(number) + BAND_HZ / 2
        if not self._condition or self._condition.band_hz != band_hz:
            self._condition = LineCondition(band_hz, RATE_HZ, CELL)
        for channel in self._channels:
            channel.receiver.silence.condition = self._condition if channel.number == number else None
            if channel.number == number:
                self._condition.begin(first, channel.front.recent.read)

    def _on_its_own_channel(self, results: Iterable[Result], channel: ChannelListener) -> Iterator[Result]:
        """Leaves out the failures of a channel that is not in use, which are only what leaks from another."""
        held: list[Result] = []
        for one in results:
            held.append(one)
            if isinstance(one.outcome, Frame) and channel.number not in self._in_use:
                if not self._in_use and channel is not self._channels[0]:
                    self._tally = Tally(self._tally.listened_s)
                    self._measure_on(channel.number, channel.first)
                self._in_use.append(channel.number)
            if channel.number in self._counted_channels():
                yield from held
                held = []

    def _receive(self, samples: Array | None) -> list[Record]:
        records = []
        for channel in self._channels:
            results: Iterable[Result] = channel.finish() if samples is None else channel.process(samples)
            results = self._on_its_own_channel(results, channel) if self._wanted == "auto" else results
            records += self._records(self._noted(results), channel.number, len(self._counted_channels()))
            if channel.number in self._counted_channels():
                self._tally.add_noise(channel.receiver.silence.readings)
            channel.receiver.silence.readings.clear()
        return records

    def flush(self) -> list[Record]:
        return super().flush() + self._counted(self._analyser.flush())

    def _noted(self, results: Iterable[Result]) -> Iterator[Result]:
        """Tells the search for conventions of each header, and passes a frame on several channels just once."""
        for one in results:
            if one.header or (one.score > _CLEAR_PREAMBLE and one.outcome is Failure.HEADER_CRC):
                self.conventions.notice(FRAME_TYPES[one.frame_type or "A"].name, one.header and one.header.conventions)
            if one.outcome is not Failure.SEVERAL_CHANNELS or self._is_first_to_hear(one):
                yield one

    def _is_first_to_hear(self, result: Result) -> bool:
        offset_s = self._clock.start_s + result.position / RATE_HZ
        first = all(abs(offset_s - other_s) > _SAME_START_S for other_s in self._spread_starts_s)
        self._spread_starts_s.append(offset_s)
        return first

    def _doubt_others(self, confirmed: Conventions) -> None:
        if self._doubtful:
            variants = (replace(confirmed, header_crc=one) for one in self.conventions.open_values("header_crc"))
            self._doubtful -= Counter(dict.fromkeys(variants, _MOST_IN_DOUBT))

    def _confirm(self, decoded: DecodedHeader) -> None:
        """Now and then a header passes two kinds of check. It counts only if no header comes that tells them apart."""
        phy_type, open_checks = decoded.header.phy_type, self.conventions.open_values("header_crc")
        if not self.conventions.holds(phy_type.name, decoded.conventions):
            self._doubtful[decoded.conventions] += 1
            in_doubt = sum(variant in open_checks for variant in passing_checks(decoded.bits, phy_type)) > 1
            if in_doubt and self._doubtful[decoded.conventions] < _MOST_IN_DOUBT:
                return
        else:
            self._doubt_others(decoded.conventions)
        self.conventions.confirm(phy_type.name, decoded.conventions)

    def _frame_records(self, result: Result, channel: int, offset_s: float) -> list[Record]:
        frame, header = result.outcome, result.header
        assert isinstance(frame, Frame) and header
        scheme = frame.header.scheme
        self._tally.coherent_frames += frame.passes > 0
        phy = {
            "frame_type": result.frame_type,
            "channel": channel,
            "scheme": scheme.name,
            "symbols": frame.header.symbols,
            "duration_s": result.length / RATE_HZ,
        }
        pdu = HeardPdu(
            frame.pdu,
            offset_s,
            self._clock.listened_s(offset_s),
            self._time_at(offset_s),
            phy | {"recovered": True} if frame.recovered else phy,
            quality.describe(frame.quality, frame.pre_fec_ber, scheme, self._level_unit),
            response=partial(channel_response, header.line.gain),
            # A coded frame's errors come in bursts, which do not repeat from frame to frame.
            clear=scheme.coded or frame.quality.mer > _CLEAR_MARGIN * scheme.textbook_snr,
            needs_crc=header.needs_crc,
            on_crc_ok=partial(self._confirm, header),
        )
        return self._analyser.hear(pdu)

    def shed(self, shedding: bool) -> None:
        """Leaves out coherent detection and interference cancellation."""
        for demodulator in self._demodulators.values():
            demodulator.shed(shedding)
