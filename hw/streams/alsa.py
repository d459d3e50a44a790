"""A sound card, through the ALSA library."""

import errno
import time
from collections.abc import Generator
from contextlib import ExitStack
from ctypes import CFUNCTYPE, byref, c_int, c_uint, c_ulong, c_void_p, create_string_buffer
from typing import Any

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw import clibrary
from gridsniff.hw.captures.datatypes import Datatype
from gridsniff.hw.settings import AlsaSettings
from gridsniff.hw.source import DeviceError, LossReporter, Report
from gridsniff.hw.streams.pace import Pace

_PCM, _PARAMS = "snd_pcm_t*", "snd_pcm_hw_params_t*"
CALLS = {
    "snd_lib_error_set_handler": ("int", "snd_lib_error_handler_t"),
    "snd_strerror": ("const char*", "int"),
    "snd_pcm_open": ("int", f"{_PCM}*", "const char*", "snd_pcm_stream_t", "int"),
    "snd_pcm_nonblock": ("int", _PCM, "int"),
    "snd_pcm_type": ("snd_pcm_type_t", _PCM),
    "snd_pcm_readi": ("long", _PCM, "void*", "unsigned long"),
    **{f"snd_pcm_{name}": ("int", _PCM) for name in ("close", "prepare", "start")},
    "snd_pcm_hw_params_malloc": ("int", f"{_PARAMS}*"),
    "snd_pcm_hw_params_free": ("void", _PARAMS),
    "snd_pcm_hw_params_get_rate_max": ("int", f"const {_PARAMS}", "unsigned*", "int*"),
    **{
        f"snd_pcm_hw_params{name}": ("int", _PCM, _PARAMS, *arguments)
        for name, *arguments in (
            ("",),
            ("_any",),
            ("_set_rate_resample", "unsigned"),
            ("_set_access", "snd_pcm_access_t"),
            ("_set_format", "snd_pcm_format_t"),
            ("_set_rate", "unsigned", "int"),
            ("_set_rate_min", "unsigned*", "int*"),
            ("_set_rate_first", "unsigned*", "int*"),
            ("_set_channels", "unsigned"),
            ("_set_channels_min", "unsigned*"),
            ("_set_channels_first", "unsigned*"),
            ("_set_buffer_size_near", "unsigned long*"),
            ("_set_period_size_near", "unsigned long*", "int*"),
        )
    },
}
CONSTANTS = {
    "SND_PCM_STREAM_CAPTURE": 1,
    "SND_PCM_NONBLOCK": 1,
    "SND_PCM_NO_AUTO_RESAMPLE": 0x10000,
    "SND_PCM_NO_AUTO_CHANNELS": 0x20000,
    "SND_PCM_ACCESS_RW_INTERLEAVED": 3,
    "SND_PCM_TYPE_HW": 0,
    "SND_PCM_FORMAT_S16_LE": 2,
    "SND_PCM_FORMAT_S24_LE": 6,
    "SND_PCM_FORMAT_S32_LE": 10,
    "SND_PCM_FORMAT_FLOAT_LE": 14,
    "SND_PCM_FORMAT_S24_3LE": 32,
}
STRUCTURES: Fields = {}
# The widest first: the setting, ALSA's name, and the bytes. S24_LE has its bits in the low three of four.
_FORMATS = (
    ("s32", "S32_LE", "<i4"),
    ("s24", "S24_3LE", "<i3"),
    ("s24", "S24_LE", "<i4"),
    ("f32", "FLOAT_LE", "<f4"),
    ("s16", "S16_LE", "<i2"),
)
_NO_FORMAT = "it has none of the formats s16, s24, s32 and f32; name its plughw device"
_BLOCK_S, _BUFFER_S = 0.04, 1.0
_SURELY_ANOTHER_RATE = 0.07  # the usual rates lie 8 % apart or more
_ADVICE = {
    errno.EBUSY: "another program has it; stop that",
    errno.EACCES: "add the user to the group audio",
    errno.EPERM: "the unit must allow char-alsa; install again, and reboot",
}
_SILENCE = CFUNCTYPE(None)(lambda: None)  # the library would print its faults too


class SoundCard:
    def __init__(self, settings: AlsaSettings, report: Report) -> None:
        self._settings, self._losses, self._pace = (
            settings,
            LossReporter(report, "the sound card overran"),
            Pace(settings.rate),
        )
        self._pcm, self._found, self._rate_hz = c_void_p(), Fields(), settings.rate

    def health(self) -> Fields:
        problem = f"{self._pace.words}; the card's clock or link is at fault" if self._pace.is_off else None
        return self._found | self._losses.health() | {"measured_rate_hz": self._pace.measured_hz, "problem": problem}

    def _check(self, status: int, doing: str) -> int:
        if status < 0:
            advice = _ADVICE.get(-status, "check its cable, and its name against: arecord -L")
            reason = self._calls["snd_strerror"](status).decode(errors="replace")
            raise DeviceError(f"sound card {self._settings.device}: {doing}: {reason}; {advice}")
        return status

    def _open(self, stack: ExitStack) -> None:
        self._calls = clibrary.load("asound", None, "libasound2", CALLS)
        self._calls["snd_lib_error_set_handler"](_SILENCE)
        mode = CONSTANTS["SND_PCM_NONBLOCK"] | CONSTANTS["SND_PCM_NO_AUTO_RESAMPLE"]  # a busy card would block the call
        if not self._settings.channels:  # or a plughw device would mix its inputs down to the one that is asked for
            mode |= CONSTANTS["SND_PCM_NO_AUTO_CHANNELS"]
        device, capture = self._settings.device.encode(), CONSTANTS["SND_PCM_STREAM_CAPTURE"]
        self._check(self._calls["snd_pcm_open"](byref(self._pcm), device, capture, mode), "opening it")
        stack.callback(self._calls["snd_pcm_close"], self._pcm)
        self._check(self._calls["snd_pcm_nonblock"](self._pcm, 0), "opening it")

    def _configure(self, stack: ExitStack) -> Datatype:
        chosen, params = self._settings, c_void_p()
        self._check(self._calls["snd_pcm_hw_params_malloc"](byref(params)), "setting it up")
        stack.callback(self._calls["snd_pcm_hw_params_free"], params)

        def takes(name: str, *arguments: Any) -> bool:
            return bool(self._calls[f"snd_pcm_hw_params{name}"](self._pcm, params, *arguments) >= 0)

        def require(holds: object, problem: str) -> None:
            if not holds:
                raise DeviceError(f"sound card {chosen.device}: {problem}")

        interleaved = CONSTANTS["SND_PCM_ACCESS_RW_INTERLEAVED"]
        require(
            takes("_any") and takes("_set_rate_resample", 0) and takes("_set_access", interleaved), "it cannot record"
        )
        self._calls["snd_pcm_hw_params_get_rate_max"](params, byref(highest := c_uint()), byref(side := c_int()))
        wanted, most = format_hz(chosen.rate, "S/s"), format_hz(highest.value - (side.value < 0), "S/s")
        rate = c_uint(round(chosen.rate))  # a card with only higher rates takes the lowest of those
        require(
            takes("_set_rate", rate, 0)
            or (takes("_set_rate_min", byref(rate), None) and takes("_set_rate_first", byref(rate), None)),
            f"it cannot run at {wanted}, and its highest rate is {most}; use another card",
        )
        self._rate_hz = float(rate.value)
        self._pace = Pace(self._rate_hz)
        channels = c_uint(chosen.channels or chosen.column)
        require(
            takes("_set_channels", channels) if chosen.channels else takes("_set_channels_min", byref(channels)),
            f"it does not have {channels.value} channels at this rate; change channels or column",
        )
        offered = (row for row in _FORMATS if chosen.format in (None, row[0]))
        row = next((row for row in offered if takes("_set_format", CONSTANTS[f"SND_PCM_FORMAT_{row[1]}"])), None)
        require(
            row,
            f"it does not have the format {chosen.format} at this rate; leave format out"
            if chosen.format
            else _NO_FORMAT,
        )
        assert row
        takes("_set_channels_first", byref(channels))
        takes("_set_buffer_size_near", byref(c_ulong(round(_BUFFER_S * self._rate_hz))))
        takes("_set_period_size_near", byref(c_ulong(round(_BLOCK_S * self._rate_hz))), None)
        self._check(self._calls["snd_pcm_hw_params"](self._pcm, params), "setting it up")
        direct = self._calls["snd_pcm_type"](self._pcm) == CONSTANTS["SND_PCM_TYPE_HW"]
        self._found = {"rate_hz": self._rate_hz, "format": row[1], "channels": channels.value, "direct": direct}
        return Datatype(row[2], False, None, channels.value, chosen.column - 1, 8 * (row[1] == "S24_LE"))

    def _check_pace(self, index: int) -> None:
        self._pace.note(time.monotonic(), index)
        if self._pace.is_off and abs((self._pace.measured_hz or 0) / self._rate_hz - 1) > _SURELY_ANOTHER_RATE:
            raise DeviceError(
                f"sound card {self._settings.device}: {self._pace.words}; it cannot really run at that, so use another"
            )

    def blocks(self) -> Generator[SampleBlock, None, None]:
        index, overran = 0, False
        with ExitStack() as stack:
            self._open(stack)
            datatype = self._configure(stack)
            rate_hz, count = self._rate_hz, round(_BLOCK_S * self._rate_hz)
            buffer, read_s = create_string_buffer(count * datatype.size), time.monotonic()
            self._check(self._calls["snd_pcm_start"](self._pcm), "starting it")
            while True:
                got = self._calls["snd_pcm_readi"](self._pcm, buffer, count)
                if -got in (errno.EPIPE, errno.ESTRPIPE):
                    for step in ("prepare", "start"):
                        self._check(self._calls[f"snd_pcm_{step}"](self._pcm), "restarting it")
                    overran = True
                if -got in (0, errno.EPIPE, errno.ESTRPIPE, errno.EINTR, errno.EAGAIN):
                    continue
                data = buffer.raw[: self._check(got, "reading") * datatype.size]
                # The card does not count what it dropped, so the host's clock must.
                lost = max(1, round((time.monotonic() - read_s) * rate_hz) - got) if overran else 0
                read_s, overran, index = time.monotonic(), False, index + lost
                self._losses.note(lost)
                samples, clipped = datatype.decode(data)
                yield SampleBlock(samples, rate_hz, 0.0, "FS", index, time.time() - got / rate_hz, lost, clipped)
                self._check_pace(index := index + got)
