"""The ADALM-Pluto, through pylibiio."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.dsp.units import format_hz
from gridsniff.hw import usb
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.captures.encoding import decode_text
from gridsniff.hw.radios.pluto_fir import Fir, count_taps, most_taps, wide_taps
from gridsniff.hw.radios.radio import Reading, block_size, check_bandwidth, check_gain, check_tuning
from gridsniff.hw.radios.settings import PLUTO_LOWEST_PLAIN_HZ, PlutoSettings
from gridsniff.hw.source import DeviceError

PHY, RECEIVER, TRANSMITTER = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
STATUS_REGISTER, OVERFLOW = 0x80000088, 4
LOWEST_GAIN_DB = -89.75
_KERNEL_BUFFERS = 4


def reset_usb(settings: PlutoSettings) -> bool:
    return settings.uri.startswith("usb:") and usb.reset(idVendor=0x0456, idProduct=0xB673)


def _import_iio() -> Any:
    try:
        import iio
    except ImportError as fault:
        raise DeviceError("pylibiio is missing; run: pip install 'pylibiio<1'") from fault
    except (OSError, AttributeError, TypeError) as fault:
        raise DeviceError(
            f"libiio cannot be loaded ({fault}); run: sudo apt install libiio0; pip install 'pylibiio<1'"
        ) from fault
    return iio


class Pluto:
    def __init__(self, settings: PlutoSettings, fir_text: str | None = None) -> None:
        self._settings, self._iio, self._stack = settings, _import_iio(), ExitStack()
        self._rx_buffer: Any = None
        self._tx_buffer: Any = None
        self._unsent, self._streaming = b"", False
        advice = f"check the cable and uri, then run: iio_info -u {settings.uri}"
        if settings.uri.startswith("usb:") and settings.uri != "usb:":
            advice = 'that address changes at each replug; set uri = "usb:"'
        with self._explained(f"opening {settings.uri}", advice):
            self._context = self._iio.Context(settings.uri)
        self._devices = {name: self._context.find_device(name) for name in (PHY, RECEIVER, TRANSMITTER)}
        if not all(self._devices.values()):
            raise DeviceError(f"{settings.uri} is no Pluto: it has no {PHY}; check uri")
        self.rate_hz = self._set_rate(
            fir_text or (decode_text(settings.fir.read_bytes()).replace("\r", "") if settings.fir else None)
        )
        self._size = block_size(self.rate_hz)

    @contextmanager
    def _explained(self, doing: str, advice: str = "check its cable and its power") -> Iterator[None]:
        try:
            yield
        except OSError as fault:
            raise DeviceError(f"Pluto: {doing}: {fault.strerror}; {advice}") from fault

    def _attribute(self, channel: str, output: bool, name: str) -> Any:
        return self._devices[PHY].find_channel(channel, output).attrs[name]

    def _set(self, channel: str, output: bool, name: str, value: object) -> None:
        with self._explained(f"setting {name} to {value}", "check that value, and the cable"):
            self._attribute(channel, output, name).value = str(value)

    def _get(self, channel: str, output: bool, name: str) -> float:
        with self._explained(f"reading {name}"):
            return float(self._attribute(channel, output, name).value.split()[0])

    def _bypass_fpga_filters(self, rate_hz: float) -> None:
        """Another program may have left the FPGA's own divide-by-8 on. Asking for the chip's rate turns it off."""
        for device, output in ((RECEIVER, False), (TRANSMITTER, True)):
            if attribute := self._devices[device].find_channel("voltage0", output).attrs.get("sampling_frequency"):
                with self._explained("turning the FPGA's filter off"):
                    if abs(float(attribute.value) / rate_hz - 1) > 0.01:
                        attribute.value = str(round(rate_hz))
                    if abs(float(attribute.value) / rate_hz - 1) > 0.01:
                        raise DeviceError("Pluto: its FPGA's divide-by-8 stays on; unplug it for a moment")

    def _set_rate(self, fir_text: str | None) -> float:
        if not fir_text and self._settings.rate < PLUTO_LOWEST_PLAIN_HZ:
            fir_text = Fir(4, wide_taps(4), wide_taps(4)).text()
        if fir_text and count_taps(fir_text) > (most := most_taps(self._settings.rate)):
            raise DeviceError(
                f"Pluto: at {format_hz(self._settings.rate, 'S/s')} its FIR holds {most} taps; design one for this rate"
            )
        # The filter can be changed only at a rate that does not need it.
        self._set("voltage0", False, "sampling_frequency", 3_000_000)
        self._set("out", False, "voltage_filter_fir_en", 0)
        if fir_text:
            with self._explained("loading the FIR", "check the filter's file"):
                self._devices[PHY].attrs["filter_fir_config"].value = fir_text
            self._set("out", False, "voltage_filter_fir_en", 1)
        self._set("voltage0", False, "sampling_frequency", round(self._settings.rate))
        self._bypass_fpga_filters(rate_hz := self._get("voltage0", False, "sampling_frequency"))
        return rate_hz

    def _tune(self, output: bool) -> None:
        self._set("TX_LO" if output else "RX_LO", True, "frequency", round(self._settings.tuned_hz))
        self._set("voltage0", output, "rf_bandwidth", round(self._settings.bandwidth or min(self.rate_hz, 20e6)))
        check_tuning(self._settings.tuned_hz, self._get("TX_LO" if output else "RX_LO", True, "frequency"))
        check_bandwidth(self._settings.bandwidth, self._get("voltage0", output, "rf_bandwidth"))
        for channel in ("voltage0", "voltage1"):
            self._devices[TRANSMITTER if output else RECEIVER].find_channel(channel, output).enabled = True

    def start_receiving(self) -> float:
        self._tune(output=False)
        gain_db = self._settings.gain_db
        self._set("voltage0", False, "gain_control_mode", self._settings.agc if gain_db is None else "manual")
        if gain_db is not None:
            self._set("voltage0", False, "hardwaregain", gain_db)
            check_gain(gain_db, self._get("voltage0", False, "hardwaregain"))
        self.restart_receiving()
        return self.rate_hz

    def restart_receiving(self) -> None:
        """Drops whatever was queued."""
        with self._explained("starting to receive"):
            self._rx_buffer = None
            self._rx_buffer = self._iio.Buffer(self._devices[RECEIVER], self._size)
            self._devices[RECEIVER].reg_write(STATUS_REGISTER, OVERFLOW)
        self._read_s = time.monotonic()

    def read(self) -> Reading | None:
        receiver, lost = self._devices[RECEIVER], 0
        with self._explained("receiving"):
            self._rx_buffer.refill()
            if receiver.reg_read(STATUS_REGISTER) & OVERFLOW:
                # The flag does not say where among the queued buffers the hole is, so they all go.
                last_s = self._read_s
                self.restart_receiving()
                self._rx_buffer.refill()
                lost = max(1, round((time.monotonic() - last_s) * self.rate_hz) - self._size)
            samples, clipped = RAW["sc16q11"].decode(self._rx_buffer.read())
        self._read_s = time.monotonic()
        return Reading(samples, lost, clipped)

    def start_sending(self, gain_db: float | None) -> float:
        if gain_db is not None and not LOWEST_GAIN_DB <= gain_db <= 0:
            raise DeviceError(f"a Pluto's transmit gain goes from {LOWEST_GAIN_DB} to 0 dB, not to {gain_db:g}")
        self._stack.callback(self._set, "TX_LO", True, "powerdown", 1)
        self._stack.callback(self._set, "voltage0", True, "hardwaregain", LOWEST_GAIN_DB)
        self._set("voltage0", True, "hardwaregain", LOWEST_GAIN_DB)
        with self._explained("silencing its test tones"):
            for channel in self._devices[TRANSMITTER].channels:
                if channel.id.startswith("altvoltage"):
                    channel.attrs["raw"].value = "0"
        self._tune(output=True)
        self._set("TX_LO", True, "powerdown", 0)
        if gain_db is not None:
            self._set("voltage0", True, "hardwaregain", gain_db)
            check_gain(gain_db, self._get("voltage0", True, "hardwaregain"))
        self._stack.callback(self._finish_sending)
        return self.rate_hz

    def send(self, samples: Array) -> None:
        data, size = self._unsent + RAW["cs16"].encode(samples), 4 * self._size
        whole = len(data) - len(data) % size
        self._unsent, self._streaming = data[whole:], True
        with self._explained("sending"):
            if self._tx_buffer is None:
                self._tx_buffer = self._iio.Buffer(self._devices[TRANSMITTER], self._size)
            for start in range(0, whole, size):
                self._tx_buffer.write(bytearray(data[start : start + size]))
                self._tx_buffer.push()

    def repeat(self, samples: Array) -> None:
        """The Pluto itself sends these over and over."""
        with self._explained("sending"):
            self._tx_buffer = None
            self._tx_buffer = self._iio.Buffer(self._devices[TRANSMITTER], len(samples), True)
            self._tx_buffer.write(bytearray(RAW["cs16"].encode(samples)))
            self._tx_buffer.push()

    def _finish_sending(self) -> None:
        if self._streaming:
            self.send(np.zeros((_KERNEL_BUFFERS + 1) * self._size, np.complex64))  # pushes out what is queued

    def close(self) -> None:
        with suppress(DeviceError):
            self._stack.close()
        self._rx_buffer = self._tx_buffer = None  # before their context goes
