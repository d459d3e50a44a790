"""pyusb's search is replaced, so no test looks at a real bus."""

from types import SimpleNamespace

import pytest
import usb.core

from gridsniff.hw import usb as finder
from gridsniff.hw.bitscope.source import BitScopeSource
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError


@pytest.fixture
def bus(tmp_path, monkeypatch):
    seen = SimpleNamespace(resets=[], searches=0)
    devices = []
    for port, serial in ((1, "AAA"), (2, "BBB")):
        folder = tmp_path / f"bus/usb/devices/1-4.{port}"
        (tty := folder / f"1-4.{port}:1.0/ttyUSB{port}").mkdir(parents=True)
        (folder / "busnum").write_text("1\n"), (folder / "devnum").write_text(f"{port + 10}\n")
        (tmp_path / f"class/tty/ttyUSB{port}").mkdir(parents=True)
        (tmp_path / f"class/tty/ttyUSB{port}/device").symlink_to(tty)
        own = {"bus": 1, "address": port + 10, "port_numbers": (4, port), "serial_number": serial, **finder.FTDI_FIFO}
        devices.append(SimpleNamespace(**own, reset=lambda serial=serial: seen.resets.append(serial)))

    def find(find_all, **match):
        seen.searches += 1
        return [device for device in devices if match.items() <= vars(device).items()]

    monkeypatch.setattr(finder, "SYSFS", tmp_path)
    monkeypatch.setattr(usb.core, "find", find)
    return seen


def test_scopes_are_found_by_serial_number(bus):
    assert finder.serial_port("usb:BBB") == "/dev/ttyUSB2"
    with pytest.raises(DeviceError, match="found: usb:AAA, usb:BBB"):
        finder.serial_port("usb:CCC")


def test_only_the_named_device_is_reset(bus):
    assert finder.reset_link("usb:BBB") and finder.reset_link("/dev/ttyUSB1") and not finder.reset_link("/dev/pts/9")
    assert bus.resets == ["BBB", "AAA"]


def test_the_bus_is_searched_only_when_asked(bus):
    BitScopeSource(BitScopeSettings(links=["/dev/pts/9"]), print)
    assert bus.searches == 0
    assert [scope["link"] for scope in BitScopeSource(BitScopeSettings(scan=True), print).health()["scopes"]] == [
        "usb:AAA",
        "usb:BBB",
    ]
