"""The health of the machine, as far as it tells."""

import ctypes
import shutil
from contextlib import suppress
from pathlib import Path

import psutil

from gridsniff.dsp.stream import Fields

SYSFS = Path("/sys")
_TIME_ERROR = 5
_THROTTLE_FLAGS = {"under_voltage": 0, "throttled": 2, "under_voltage_since_boot": 16}
_LIBC = ctypes.CDLL(None)


def clock_synced() -> bool | None:
    """What the kernel was told by NTP, chrony or timesyncd. A zeroed request only reads."""
    state = _LIBC.adjtimex(ctypes.create_string_buffer(256))
    return None if state < 0 else bool(state != _TIME_ERROR)


def _read_number(pattern: str, base: int = 10) -> int | None:
    for path in SYSFS.glob(pattern):
        with suppress(OSError, ValueError):
            return int(path.read_text(), base)
    return None


def power_flags() -> dict[str, bool | None]:
    flags = _read_number("devices/platform/soc*/soc*:firmware/get_throttled", 16)
    result = {name: None if flags is None else bool(flags >> bit & 1) for name, bit in _THROTTLE_FLAGS.items()}
    for name in SYSFS.glob("class/hwmon/*/name") if flags is None else ():
        with suppress(OSError):
            if name.read_text().strip() == "rpi_volt":
                result["under_voltage"] = name.with_name("in0_lcrit_alarm").read_text().strip() == "1"
    return result


class Host:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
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
        millidegrees = _read_number("class/thermal/thermal_zone0/temp")
        return {
            "cpu_percent": round(cpu_percent, 1) if known else None,
            "memory_mb": round(memory / 1e6, 1),
            "memory_free_mb": round(psutil.virtual_memory().available / 1e6),
            "disk_free_mb": disk_free,
            "temperature_c": None if millidegrees is None else round(millidegrees / 1000, 1),
            **power_flags(),
        }
