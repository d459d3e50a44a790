"""bladeRFs, through libbladeRF's C API. Its timestamps show the overruns that Debian's Python module hides."""

from contextlib import ExitStack, suppress
from ctypes import POINTER, byref, c_int, c_uint, c_uint64, c_void_p
from typing import Any

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.hw import clibrary, usb
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.radios.radio import Reading, block_size, check_bandwidth, check_gain, check_tuning
from gridsniff.hw.radios.settings import BladeRfSettings
from gridsniff.hw.source import DeviceError

_DEVICE = "struct bladerf*"
CALLS = {
    "bladerf_open": ("int", f"{_DEVICE}*", "const char*"),
    "bladerf_close": ("void", _DEVICE),
    "bladerf_strerror": ("const char*", "int"),
    "bladerf_set_frequency": ("int", _DEVICE, "int", "uint64_t"),
    "bladerf_get_frequency": ("int", _DEVICE, "int", "uint64_t*"),
    "bladerf_get_gain": ("int", _DEVICE, "int", "int*"),
    "bladerf_version": ("void", "struct bladerf_version*"),
    "bladerf_is_fpga_configured": ("int", _DEVICE),
    "bladerf_set_sample_rate": ("int", _DEVICE, "int", "unsigned", "unsigned*"),
    "bladerf_set_bandwidth": ("int", _DEVICE, "int", "unsigned", "unsigned*"),
    "bladerf_set_gain": ("int", _DEVICE, "int", "int"),
    "bladerf_set_gain_mode": ("int", _DEVICE, "int", "bladerf_gain_mode"),
    "bladerf_get_gain_range": ("int", _DEVICE, "int", "const struct bladerf_range**"),
    "bladerf_sync_config": ("int", _DEVICE, "bladerf_channel_layout", "bladerf_format", *["unsigned"] * 4),
    "bladerf_enable_module": ("int", _DEVICE, "int", "bool"),
    "bladerf_sync_rx": ("int", _DEVICE, "void*", "unsigned", "struct bladerf_metadata*", "unsigned"),
    "bladerf_sync_tx": ("int", _DEVICE, "const void*", "unsigned", "struct bladerf_metadata*", "unsigned"),
}
CONSTANTS = {
    "BLADERF_CHANNEL_RX(0)": 0,
    "BLADERF_CHANNEL_TX(0)": 1,
    "BLADERF_RX_X1": 0,
    "BLADERF_TX_X1": 1,
    "BLADERF_FORMAT_SC16_Q11": 0,
    "BLADERF_GAIN_DEFAULT": 0,
    "BLADERF_GAIN_MGC": 1,
    "BLADERF_META_FLAG_RX_NOW": 1 << 31,
    "BLADERF_ERR_TIMEOUT": -6,
    "BLADERF_ERR_NODEV": -7,
    "BLADERF_ERR_UNSUPPORTED": -8,
}
STRUCTURES = {
    "struct bladerf_version": clibrary.structure(
        "uint16_t major, uint16_t minor, uint16_t patch, const char* describe"
    ),
    "struct bladerf_range": clibrary.structure("int64_t min, int64_t max, int64_t step, float scale"),
    "struct bladerf_metadata": clibrary.structure(
        "uint64_t timestamp, uint32_t flags, uint32_t status, unsigned actual_count, uint8_t[32] reserved"
    ),
}
_RX, _TX = CONSTANTS["BLADERF_CHANNEL_RX(0)"], CONSTANTS["BLADERF_CHANNEL_TX(0)"]
_BUFFERS, _BUFFER_SAMPLES, _TRANSFERS, _TIMEOUT_MS = 32, 8192, 16, 1000


def reset_usb(settings: BladeRfSettings) -> bool:
    return usb.reset(idVendor=0x2CF0) or usb.reset(idVendor=0x1D50, idProduct=0x6066)  # early boards have the second


def timestamped_format(version: tuple[int, int]) -> int:
    """BLADERF_FORMAT_SC16_Q11_META, which was renumbered under the same soname."""
    return 2 if version >= (2, 6) else 1


class BladeRf:
    def __init__(self, settings: BladeRfSettings) -> None:
        self._settings, self._stack, self._device = settings, ExitStack(), c_void_p()
        self._calls = clibrary.load("bladeRF", settings.library, "libbladerf2", CALLS)
        if (status := self._calls["bladerf_open"](byref(self._device), settings.device.encode() or None)) < 0:
            advice = (
                "plug it in" if status == CONSTANTS["BLADERF_ERR_NODEV"] else "check its FPGA image and permissions"
            )
            raise DeviceError(f"bladeRF: {self._explain(status)}; {advice}, then run: bladeRF-cli --probe")
        self._stack.callback(self._calls["bladerf_close"], self._device)
        if not self._calls["bladerf_is_fpga_configured"](self._device):
            self.close()
            raise DeviceError("bladeRF: it has no FPGA image; run: sudo apt install 'bladerf-fpga-*'")
        self._calls["bladerf_version"](byref(version := STRUCTURES["struct bladerf_version"]()))
        self._timestamped = timestamped_format((version.major, version.minor))
        self._next: int | None = None

    def _explain(self, status: int) -> str:
        return str(self._calls["bladerf_strerror"](status).decode(errors="replace"))

    def _call(self, name: str, *arguments: Any, tolerated: str | None = None) -> bool:
        status = self._calls[f"bladerf_{name}"](self._device, *arguments)
        if status < 0 and status != CONSTANTS.get(f"BLADERF_ERR_{tolerated}"):
            raise DeviceError(f"bladeRF: {name.replace('_', ' ')}: {self._explain(status)}")
        return bool(status >= 0)

    def _tune(self, channel: int) -> float:
        chosen, rate = self._settings, c_uint()
        self._call("set_frequency", channel, round(chosen.tuned_hz))
        self._call("get_frequency", channel, byref(tuned := c_uint64()))
        check_tuning(chosen.tuned_hz, tuned.value)
        self._call("set_sample_rate", channel, round(chosen.rate), byref(rate))
        self._call("set_bandwidth", channel, round(chosen.bandwidth or chosen.rate), byref(bandwidth := c_uint()))
        check_bandwidth(chosen.bandwidth, bandwidth.value)
        return float(rate.value)

    def _set_gain(self, channel: int, gain_db: float) -> None:
        self._call("set_gain", channel, round(gain_db))
        self._call("get_gain", channel, byref(found := c_int()))
        check_gain(gain_db, found.value)

    def _enable(self, channel: int, layout: str, form: int) -> None:
        self._call("sync_config", CONSTANTS[layout], form, _BUFFERS, _BUFFER_SAMPLES, _TRANSFERS, _TIMEOUT_MS)
        self._call("enable_module", channel, True)

    def start_receiving(self) -> float:
        rate_hz, gain_db = self._tune(_RX), self._settings.gain_db
        self._call(
            "set_gain_mode",
            _RX,
            CONSTANTS["BLADERF_GAIN_DEFAULT" if gain_db is None else "BLADERF_GAIN_MGC"],
            tolerated="UNSUPPORTED",
        )
        self._buffer = np.empty((block_size(rate_hz), 2), np.int16)
        self._stack.callback(self._call, "enable_module", _RX, False)
        self._enable(_RX, "BLADERF_RX_X1", self._timestamped)
        if gain_db is not None:
            self._set_gain(_RX, gain_db)
        return rate_hz

    def read(self) -> Reading | None:
        metadata = STRUCTURES["struct bladerf_metadata"](flags=CONSTANTS["BLADERF_META_FLAG_RX_NOW"])
        if not self._call(
            "sync_rx", self._buffer.ctypes.data, len(self._buffer), byref(metadata), _TIMEOUT_MS, tolerated="TIMEOUT"
        ):
            self._call("enable_module", _RX, False)
            self._enable(_RX, "BLADERF_RX_X1", self._timestamped)
            return None
        # An overrun ends the read early, and the next timestamp jumps. After a restart it may even go back.
        jump = 0 if self._next is None else metadata.timestamp - self._next
        self._next = metadata.timestamp + metadata.actual_count
        samples, clipped = RAW["sc16q11"].decode(self._buffer[: metadata.actual_count].tobytes())
        return Reading(samples, jump if jump >= 0 else 1, clipped)

    def start_sending(self, gain_db: float | None) -> float:
        rate_hz, gains = self._tune(_TX), POINTER(STRUCTURES["struct bladerf_range"])()
        self._call("get_gain_range", _TX, byref(gains))
        low_db, high_db = (round(limit * gains.contents.scale) for limit in (gains.contents.min, gains.contents.max))
        if gain_db is not None and not low_db <= gain_db <= high_db:
            raise DeviceError(f"its gain goes from {low_db} to {high_db} dB, not to {gain_db:g}")
        self._call("set_gain", _TX, low_db)
        self._stack.callback(self._call, "enable_module", _TX, False)
        self._stack.callback(self._call, "set_gain", _TX, low_db)
        self._enable(_TX, "BLADERF_TX_X1", CONSTANTS["BLADERF_FORMAT_SC16_Q11"])
        self._stack.callback(self.send, np.zeros(_BUFFERS * _BUFFER_SAMPLES, np.complex64))  # pushes out what is queued
        if gain_db is not None:
            self._set_gain(_TX, gain_db)
        return rate_hz

    def send(self, samples: Array) -> None:
        self._call("sync_tx", RAW["sc16q11"].encode(samples), len(samples), None, _TIMEOUT_MS)

    def close(self) -> None:
        with suppress(DeviceError):
            self._stack.close()
