"""USRPs, through libuhd's C API. Debian 12's Python module is built for numpy 1; the C API does not care."""

import time
from contextlib import ExitStack, suppress
from ctypes import addressof, byref, c_bool, c_double, c_int, c_int64, c_size_t, c_void_p, create_string_buffer, pointer
from typing import Any

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.hw import clibrary
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.radios.radio import Reading, block_size, check_bandwidth, check_gain, check_tuning
from gridsniff.hw.radios.settings import UsrpSettings
from gridsniff.hw.source import DeviceError

_USRP, _RANGE, _RX, _TX = "uhd_usrp_handle", "uhd_meta_range_handle", "uhd_rx_streamer_handle", "uhd_tx_streamer_handle"
_SPEC, _RX_META, _TX_META = "uhd_subdev_spec_handle", "uhd_rx_metadata_handle", "uhd_tx_metadata_handle"
_ASYNC = "uhd_async_metadata_handle"
_ARGUMENTS = {
    "get_last_error": ("char*", "size_t"),
    "usrp_make": (f"{_USRP}*", "const char*"),
    "subdev_spec_make": (f"{_SPEC}*", "const char*"),
    "tx_metadata_make": (f"{_TX_META}*", "bool", "int64_t", "double", "bool", "bool"),
    **{f"{handle[4:-7]}_make": (f"{handle}*",) for handle in (_RANGE, _RX, _TX, _RX_META, _ASYNC)},
    **{
        f"{handle[4:-7]}_free": (f"{handle}*",)
        for handle in (_USRP, _SPEC, _RANGE, _RX, _TX, _RX_META, _TX_META, _ASYNC)
    },
    **{
        f"usrp_{name.format(side)}": (_USRP, *arguments)
        for side, streamer in (("rx", _RX), ("tx", _TX))
        for name, *arguments in (
            ("set_{}_subdev_spec", _SPEC, "size_t"),
            ("set_{}_antenna", "const char*", "size_t"),
            ("set_{}_rate", "double", "size_t"),
            ("get_{}_rate", "size_t", "double*"),
            ("set_{}_freq", "uhd_tune_request_t*", "size_t", "uhd_tune_result_t*"),
            ("get_{}_freq", "size_t", "double*"),
            ("set_{}_gain", "double", "size_t", "const char*"),
            ("get_{}_gain_range", "const char*", "size_t", _RANGE),
            ("get_{}_gain", "size_t", "const char*", "double*"),
            ("get_{}_antenna", "size_t", "char*", "size_t"),
            ("get_{}_bandwidth", "size_t", "double*"),
            ("set_{}_bandwidth", "double", "size_t"),
            ("get_{}_stream", "uhd_stream_args_t*", streamer),
        )
    },
    "meta_range_start": (_RANGE, "double*"),
    "meta_range_stop": (_RANGE, "double*"),
    "rx_streamer_issue_stream_cmd": (_RX, "const uhd_stream_cmd_t*"),
    "rx_streamer_recv": (_RX, "void**", "size_t", f"{_RX_META}*", "double", "bool", "size_t*"),
    "rx_metadata_error_code": (_RX_META, "uhd_rx_metadata_error_code_t*"),
    "rx_metadata_time_spec": (_RX_META, "int64_t*", "double*"),
    "tx_streamer_recv_async_msg": (_TX, f"{_ASYNC}*", "double", "bool*"),
    "async_metadata_event_code": (_ASYNC, "uhd_async_metadata_event_code_t*"),
    "tx_streamer_send": (_TX, "const void**", "size_t", f"{_TX_META}*", "double", "size_t*"),
}
CALLS = {f"uhd_{name}": ("uhd_error", *arguments) for name, arguments in _ARGUMENTS.items()}
CONSTANTS = {
    "UHD_TUNE_REQUEST_POLICY_AUTO": 65,
    "UHD_STREAM_MODE_START_CONTINUOUS": 97,
    "UHD_STREAM_MODE_STOP_CONTINUOUS": 111,
    "UHD_RX_METADATA_ERROR_CODE_TIMEOUT": 1,
    "UHD_ASYNC_METADATA_EVENT_CODE_BURST_ACK": 1,
}
STRUCTURES = {
    name: clibrary.structure(fields)
    for name, fields in {
        "uhd_tune_request_t": "double target_freq, int rf_freq_policy, double rf_freq,"
        "int dsp_freq_policy, double dsp_freq, const char* args",
        "uhd_tune_result_t": "double clipped_rf_freq, double target_rf_freq, double actual_rf_freq,"
        "double target_dsp_freq, double actual_dsp_freq",
        "uhd_stream_args_t": "const char* cpu_format, const char* otw_format, const char* args, size_t* channel_list, int n_channels",
        "uhd_stream_cmd_t": "int stream_mode, size_t num_samps, bool stream_now, int64_t time_spec_full_secs, double time_spec_frac_secs",
    }.items()
}
_TIMEOUT_S = 1.0
_SAMPLES_AHEAD = 1 << 18  # the host may run 1 MiB ahead of the radio
_EMPTY_READS = 100


class Usrp:
    def __init__(self, settings: UsrpSettings) -> None:
        self._settings, self._stack = settings, ExitStack()
        self._calls = clibrary.load("uhd", settings.library, "uhd-host", CALLS)
        try:
            self._usrp = self._make("usrp", settings.address.encode())
        except DeviceError as fault:
            images = "; a B200 is not found until this has run: sudo uhd_images_downloader" * (
                "addr=" not in settings.address
            )
            raise DeviceError(
                f"{fault}{images}; check the cable, then run: uhd_usrp_probe --args {settings.address}"
            ) from fault
        self._next: int | None = None  # the sample that is due, by the radio's clock

    def _call(self, name: str, *arguments: Any) -> None:
        if self._calls[f"uhd_{name}"](*arguments):
            self._calls["uhd_get_last_error"](text := create_string_buffer(512), len(text))
            raise DeviceError("UHD: " + " ".join(text.value.decode(errors="replace").split()))

    def _number(self, name: str, *arguments: Any) -> float:
        self._call(name, *arguments, byref(value := c_double()))
        return value.value

    def _make(self, kind: str, *arguments: Any) -> c_void_p:
        self._call(f"{kind}_make", byref(handle := c_void_p()), *arguments)
        self._stack.callback(self._calls[f"uhd_{kind}_free"], byref(handle))
        return handle

    def _set_up(self, side: str, gain_share: float) -> tuple[float, float]:
        """Sets the gain `gain_share` of the way up its range, before anything else. Returns that range."""
        chosen, usrp = self._settings, self._usrp
        if subdevice := chosen.subdevice or ("A:A" if chosen.board == "lfrx" else None):
            self._call(f"usrp_set_{side}_subdev_spec", usrp, self._make("subdev_spec", subdevice.encode()), 0)
        self._call(f"usrp_get_{side}_gain_range", usrp, b"", 0, gains := self._make("meta_range"))
        low_db, high_db = self._number("meta_range_start", gains), self._number("meta_range_stop", gains)
        self._call(f"usrp_set_{side}_gain", usrp, low_db + gain_share * (high_db - low_db), 0, b"")
        if chosen.antenna:
            self._call(f"usrp_set_{side}_antenna", usrp, chosen.antenna.encode(), 0)
            self._call(f"usrp_get_{side}_antenna", usrp, 0, name := create_string_buffer(64), len(name))
            if name.value.decode(errors="replace") != chosen.antenna:
                raise DeviceError(f"its antenna cannot be {chosen.antenna}; see what uhd_usrp_probe lists")
        if chosen.bandwidth:
            self._call(f"usrp_set_{side}_bandwidth", usrp, chosen.bandwidth, 0)
            check_bandwidth(chosen.bandwidth, self._number(f"usrp_get_{side}_bandwidth", usrp, 0))
        self._call(f"usrp_set_{side}_rate", usrp, chosen.rate, 0)
        self._rate_hz = self._number(f"usrp_get_{side}_rate", usrp, 0)
        automatic = CONSTANTS["UHD_TUNE_REQUEST_POLICY_AUTO"]
        request = STRUCTURES["uhd_tune_request_t"](chosen.tuned_hz, automatic, 0, automatic, 0, b"")
        self._call(f"usrp_set_{side}_freq", usrp, byref(request), 0, byref(STRUCTURES["uhd_tune_result_t"]()))
        check_tuning(chosen.tuned_hz, self._number(f"usrp_get_{side}_freq", usrp, 0))
        channel, self._streamer = c_size_t(0), self._make(f"{side}_streamer")
        arguments = STRUCTURES["uhd_stream_args_t"](b"sc16", b"sc16", b"", addressof(channel), 1)
        self._call(f"usrp_get_{side}_stream", usrp, byref(arguments), self._streamer)
        return low_db, high_db

    def _set_gain(self, side: str, gain_db: float | None, low_db: float, high_db: float) -> None:
        if gain_db is not None:
            if not low_db <= gain_db <= high_db:
                raise DeviceError(f"its gain goes from {low_db:g} to {high_db:g} dB, not to {gain_db:g}")
            self._call(f"usrp_set_{side}_gain", self._usrp, gain_db, 0, b"")
            check_gain(gain_db, self._number(f"usrp_get_{side}_gain", self._usrp, 0, b""))

    def _command(self, mode: str) -> None:
        command = STRUCTURES["uhd_stream_cmd_t"](CONSTANTS[f"UHD_STREAM_MODE_{mode}_CONTINUOUS"], 0, True)
        self._call("rx_streamer_issue_stream_cmd", self._streamer, byref(command))

    def start_receiving(self) -> float:
        self._set_gain("rx", self._settings.gain_db, *self._set_up("rx", 0.5))
        self._metadata, self._buffer = self._make("rx_metadata"), np.empty((block_size(self._rate_hz), 2), np.int16)
        self._command("START")
        self._stack.callback(self._command, "STOP")
        return self._rate_hz

    def read(self) -> Reading | None:
        count, code, seconds, fraction = c_size_t(), c_int(), c_int64(), c_double()
        target = pointer(c_void_p(self._buffer.ctypes.data))
        # An overflow brings no samples; what it cost shows in the next timestamp.
        for _ in range(_EMPTY_READS):
            self._call(
                "rx_streamer_recv",
                self._streamer,
                target,
                len(self._buffer),
                byref(self._metadata),
                _TIMEOUT_S,
                False,
                byref(count),
            )
            self._call("rx_metadata_error_code", self._metadata, byref(code))
            if count.value or code.value == CONSTANTS["UHD_RX_METADATA_ERROR_CODE_TIMEOUT"]:
                break
        if not count.value:
            self._command("STOP")
            self._command("START")
            return None
        self._call("rx_metadata_time_spec", self._metadata, byref(seconds), byref(fraction))
        first = round(seconds.value * self._rate_hz + fraction.value * self._rate_hz)
        lost, self._next = 0 if self._next is None else first - self._next, first + count.value
        samples, clipped = RAW["cs16"].decode(self._buffer[: count.value].tobytes())
        return Reading(samples, lost if lost > 1 else 0, clipped)  # one is the timestamp's rounding

    def start_sending(self, gain_db: float | None) -> float:
        low_db, high_db = self._set_up("tx", 0.0)
        self._metadata = self._make("tx_metadata", False, 0, 0.0, False, False)
        self._stack.callback(self._call, "usrp_set_tx_gain", self._usrp, low_db, 0, b"")
        self._stack.callback(self._await_end, self._make("async_metadata"))
        self._stack.callback(self._send, bytes(4), self._make("tx_metadata", False, 0, 0.0, False, True))
        self._set_gain("tx", gain_db, low_db, high_db)
        return self._rate_hz

    def _await_end(self, message: c_void_p) -> None:
        """The gain must not fall while samples are still on their way out."""
        valid, code, end_s = c_bool(), c_int(), time.monotonic() + _TIMEOUT_S + _SAMPLES_AHEAD / self._rate_hz
        while code.value != CONSTANTS["UHD_ASYNC_METADATA_EVENT_CODE_BURST_ACK"] and time.monotonic() < end_s:
            self._call("tx_streamer_recv_async_msg", self._streamer, byref(message), 0.1, byref(valid))
            if valid:
                self._call("async_metadata_event_code", message, byref(code))

    def _send(self, data: bytes, metadata: c_void_p) -> None:
        values, sent = np.frombuffer(data, np.int32), c_size_t()
        while len(values):
            source = pointer(c_void_p(values.ctypes.data))
            self._call(
                "tx_streamer_send", self._streamer, source, len(values), byref(metadata), _TIMEOUT_S, byref(sent)
            )
            if not sent.value:
                raise DeviceError("the radio has stopped taking samples; check its cable")
            values = values[sent.value :]

    def send(self, samples: Array) -> None:
        self._send(RAW["cs16"].encode(samples), self._metadata)

    def close(self) -> None:
        with suppress(DeviceError):
            self._stack.close()
