"""Finds scopes by USB serial number, and resets wedged devices. It reads descriptors and opens no serial port."""

from pathlib import Path
from typing import Any

from gridsniff.hw.source import DeviceError

SYSFS = Path("/sys")
FTDI_FIFO = {"idVendor": 0x0403, "idProduct": 0x6001}  # shared with countless serial adapters
SERIAL_PREFIX = "usb:"


def _find(**match: int) -> list[Any]:
    import usb.core

    try:
        return list(usb.core.find(find_all=True, **match))
    except (usb.core.NoBackendError, usb.core.USBError) as fault:
        raise DeviceError(f"USB cannot be searched ({fault}); run: sudo apt install libusb-1.0-0") from fault


def _folder(device: Any) -> Path:
    return SYSFS / "bus/usb/devices" / f"{device.bus}-{'.'.join(map(str, device.port_numbers or ()))}"


def _serial_number(device: Any) -> str:
    """The kernel's copy where there is one: asking the device itself needs rights, and stalls if it is wedged."""
    try:
        cached = _folder(device) / "serial"
        return cached.read_text().strip() if cached.exists() else str(device.serial_number or "")
    except (OSError, ValueError):
        return ""


def scan() -> list[str]:
    """A link for each device with a BitScope's USB id."""
    return sorted(SERIAL_PREFIX + number for number in map(_serial_number, _find(**FTDI_FIFO)) if number)


def serial_port(link: str) -> str:
    """The device path for a link, which is a path already unless it reads usb:SERIAL."""
    if not link.startswith(SERIAL_PREFIX):
        return link
    for device in _find(**FTDI_FIFO):
        if _serial_number(device) == link.removeprefix(SERIAL_PREFIX):
            for port in _folder(device).glob("*:1.0/ttyUSB*"):
                return f"/dev/{port.name}"
            raise DeviceError(f"{link} has no serial port; run: sudo modprobe ftdi_sio")
    raise DeviceError(f"{link} is not plugged in; found: {', '.join(scan()) or 'none'}")


def reset(**match: int) -> bool:
    """Reset the device that matches, if there is exactly one."""
    try:
        (device,) = _find(**match)
        device.reset()
    except (OSError, ValueError):
        return False
    return True


def reset_link(link: str) -> bool:
    """Reset the USB device behind a link. False if there is none, as with a pseudo-terminal."""
    try:
        port = SYSFS / "class/tty" / Path(serial_port(link)).resolve().name / "device"
        folder = next(parent for parent in port.resolve(strict=True).parents if (parent / "busnum").exists())
        return reset(bus=int((folder / "busnum").read_text()), address=int((folder / "devnum").read_text()))
    except (OSError, ValueError, StopIteration):
        return False
