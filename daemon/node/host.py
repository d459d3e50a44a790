"""The health of the machine, as far as it tells."""

import ctypes
import re
import shutil
from contextlib import suppress
from pathlib import Path

import psutil

from gridsniff.dsp.stream import Fields

SYSFS = Path("/sys")
_TIME_ERROR = 5
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_LOW, _THROTTLED, _WAS_LOW = 1 << 0, 1 << 2, 1 << 16
_ONE_DIP_S, _REMEMBERED_S = 3.0, 60.0
_LIBC = ctypes.CDLL(None)


def clock_synced() -> bool | None:
    """What the kernel was told by NTP, chrony or timesyncd. A zeroed request only reads."""
    state = _LIBC.adjtimex(ctypes.create_string_buffer(256))
    return None if state < 0 else bool(state != _TIME_ERROR)


def _read(path: Path | None) -> str:
    with suppress(OSError, ValueError):
        return path.read_text().strip() if path else ""
    return ""


class Power:
    """The Pi's supply. The kernel clears the firmware's sticky bit every 2 s, so this remembers for it."""

    def __init__(self, state_dir: Path) -> None:
        self._marker = state_dir / "under-voltage"  # holds the id of the boot in which there was some
        self._flags = next(SYSFS.glob("devices/platform/soc*/soc*:firmware/get_throttled"), None)
        names = [path for path in SYSFS.glob("class/hwmon/*/name") if _read(path) == "rpi_volt"]
        self._alarm = names[0].with_name("in0_lcrit_alarm") if names else None
        self._known = self._was_sticky = False
        self._throttled: bool | None = None
        self._low_s: float | None = None
        self._dips = 0
        self._since_boot = _read(self._marker) == _read(_BOOT_ID) != ""

    def look(self, now_s: float) -> None:
        """Call about once a second: a short dip shows for 2 s at the most."""
        flags_text, alarm = _read(self._flags), _read(self._alarm)
        flags = int(flags_text, 16) if re.fullmatch(r"(0x)?[0-9a-f]+", flags_text) else 0
        self._known |= bool(flags_text or alarm)
        self._throttled = bool(flags & _THROTTLED) if flags_text else None
        sticky = bool(flags & _WAS_LOW)
        low = bool(flags & _LOW) or alarm == "1" or (sticky and not self._was_sticky)
        if low and not self._since_boot:
            with suppress(OSError):
                self._marker.write_text(_read(_BOOT_ID))
        if low:
            self._dips += self._low_s is None or now_s - self._low_s > _ONE_DIP_S
            self._low_s, self._since_boot = now_s, True
        self._was_sticky = sticky

    def describe(self, now_s: float) -> Fields:
        recent = self._low_s is not None and now_s - self._low_s < _REMEMBERED_S
        figures = {
            "under_voltage": recent,
            "under_voltage_since_boot": self._since_boot,
            "under_voltage_dips": self._dips,
        }
        return (figures if self._known else dict.fromkeys(figures)) | {"throttled": self._throttled}


class Host:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir, self.power = state_dir, Power(state_dir)
        self._processes: dict[int, psutil.Process] = {}

    def describe(self, pids: list[int]) -> Fields:
        known, self._processes = self._processes, {}
        cpu_percent, memory = 0.0, 0
        for pid in pids:
            with suppress(psutil.Error):
                process = self._processes[pid] = known.get(pid) or psutil.Process(pid)
                cpu_percent += process.cpu_percent()
                memory += process.memory_info().rss
        disk_free = None
        with suppress(OSError):
            disk_free = round(shutil.disk_usage(self._state_dir).free / 1e6, 1)
        temperature = _read(SYSFS / "class/thermal/thermal_zone0/temp")
        return {
            "cpu_percent": round(cpu_percent, 1) if known else None,
            "memory_mb": round(memory / 1e6, 1),
            "memory_free_mb": round(psutil.virtual_memory().available / 1e6),
            "disk_free_mb": disk_free,
            "temperature_c": round(int(temperature) / 1000, 1) if temperature.lstrip("-").isdigit() else None,
        }
