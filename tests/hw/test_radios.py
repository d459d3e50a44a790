"""The Pluto through the real libiio and an emulated iiod; the USRP and the bladeRF through stand-in libraries."""

import ctypes
import subprocess
import sys
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from PIL import Image

from gridsniff.daemon.node.config import load_config
from gridsniff.daemon.signals.qpsk_image.pictures import read_image
from gridsniff.dsp.blocks.impairments import Impairments, gaussian
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.isdbt.tuning import uhf_hz
from gridsniff.dsp.links import qpsk_image
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_trials import decode_frames, score
from gridsniff.hw.drivers import DRIVERS, open_source
from gridsniff.hw.emulators.iiod import Iiod
from gridsniff.hw.emulators.pluto import EmulatedPluto
from gridsniff.hw.radios import bladerf, usrp
from gridsniff.hw.radios.pluto_fir import count_taps
from gridsniff.hw.source import DeviceError
from gridsniff.hw.streams import alsa
from tests.support import broadcasts, cli, json_lines, launch, lines, until, validate
from tests.support.node import Node
from tests.support.stand_ins import StandInRadio, needs_headers, needs_libiio

IMAGE = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8)
RAMP = (np.arange(2000) / 2048).astype(np.complex64)


def source(driver, **keys):
    return open_source(driver, DRIVERS[driver].settings(**keys), lambda *_: None)


def station(frequency_hz, rate_hz):
    if abs(frequency_hz - uhf_hz(30, "americas")) < 1:
        return broadcasts.on_air(rate_hz=rate_hz)
    return iter(())


@pytest.fixture(params=["usrp", "bladerf"])
def stand_in(request, tmp_path, monkeypatch):
    return StandInRadio(request.param, tmp_path, monkeypatch)


@needs_headers
@pytest.mark.parametrize(
    ("module", "header", "library"),
    [(usrp, "uhd.h", "uhd"), (bladerf, "libbladeRF.h", "bladeRF"), (alsa, "alsa/asoundlib.h", "asound")],
)
def test_every_call_constant_and_structure_matches_the_real_library(tmp_path, module, header, library):
    """It is compiled and linked, and never run."""
    code = [f"#include <stddef.h>\n#include <{header}>\nint main(void) {{}}"]
    code += [
        f"{result} (*check_{name})({', '.join(arguments)}) = {name};"
        for name, (result, *arguments) in module.CALLS.items()
    ]
    claims = [f"(int)({name}) == (int){value}" for name, value in module.CONSTANTS.items()]
    for name, layout in module.STRUCTURES.items():
        claims.append(f"sizeof({name}) == {ctypes.sizeof(layout)}")
        for field, _ in layout._fields_:
            member = getattr(layout, field)
            claims.append(
                f"offsetof({name}, {field}) == {member.offset} && sizeof((({name}*)0)->{field}) == {member.size}"
            )
    (tmp_path / "check.c").write_text("\n".join(code + [f'_Static_assert({claim}, "");' for claim in claims]))
    done = subprocess.run(
        ["gcc", "-Werror", tmp_path / "check.c", f"-l{library}", "-o", tmp_path / "check"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@needs_headers
def test_overflow_timeout_and_unplugging(stand_in):
    with pytest.raises(DeviceError, match=r"No devices.*then run: "):
        next(source(**stand_in.keys, frequency="900M").blocks())
    stand_in.plug(RAMP)
    radio = source(**stand_in.keys, frequency="900M", rate=1_010_000, gain_db=20)
    with closing(radio.blocks()) as stream:
        blocks = [next(stream)]
        for fault in ("overflow", "timeout"):
            stand_in.fault(fault)
            blocks += islice(stream, 3)
        stand_in.unplug()
        with pytest.raises(DeviceError):
            next(stream)
    assert all(round(block.samples[0].real * 2048) == block.index % 2000 for block in blocks)
    health = radio.health()
    assert (health["overflows"], health["lost_samples"], sum(block.lost for block in blocks)) == (1, 12345, 12345)
    assert blocks[0].rate_hz == (1e8 / 99 if stand_in.keys["driver"] == "usrp" else 1_010_000)
    assert {"rx frequency 900000000", "rx gain 20"} <= set(stand_in.calls()) and not any(
        "tx" in call for call in stand_in.calls()
    )


@pytest.mark.parametrize(
    ("driver", "keys", "fix"),
    [("usrp", {"address": "x"}, "apt install uhd-host"), ("bladerf", {}, "apt install libbladerf2")],
)
def test_a_missing_library_gives_the_command(driver, keys, fix):
    with pytest.raises(DeviceError, match=fix):
        next(source(driver, frequency=1e9, library="/absent.so", **keys).blocks())


@needs_headers
def test_what_is_set_is_read_back(stand_in):
    stand_in.plug(RAMP)
    for keys, cause in (
        ({"frequency": "5G"}, "cannot reach 5 GHz"),
        ({"gain_db": 80}, "gain"),
        ({"bandwidth": "56M"}, "bandwidth"),
    ):
        with pytest.raises(DeviceError, match=cause):
            next(source(**stand_in.keys, **{"frequency": "900M"} | keys).blocks())


@needs_headers
def test_a_bladerf_with_a_newer_library_and_with_no_image(tmp_path, monkeypatch):
    radio = StandInRadio("bladerf", tmp_path, monkeypatch)
    radio.plug(RAMP), (tmp_path / "newer").touch()
    assert len(next(source(**radio.keys, frequency="900M").blocks()).samples)
    radio.fault("no image")
    with pytest.raises(DeviceError, match="bladerf-fpga"):
        next(source(**radio.keys, frequency="900M").blocks())


def test_a_usrp_that_is_named_by_its_serial_number_is_not_searched_for_on_the_network():
    assert DRIVERS["usrp"].settings(address="serial=31A5F0C", frequency=1e9).address == "type=b200,serial=31A5F0C"


@needs_libiio
def test_a_plutos_divider_and_tap_limit(tmp_path):
    with Iiod(pluto := EmulatedPluto(station)) as server:
        next(source("pluto", uri=server.uri, frequency="915M").blocks())
        assert not any(pluto.dividing.values())
        cli("filter", "--rate", "45M", "--pass", "10M", "--out", tmp_path / "fir")
        assert count_taps((tmp_path / "fir").read_text()) == 96
        with pytest.raises(DeviceError, match="64 taps"):
            next(source("pluto", uri=server.uri, frequency="915M", rate="60M", fir=tmp_path / "fir").blocks())


def test_a_missing_pylibiio_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    with pytest.raises(DeviceError, match="pip install 'pylibiio<1'"):
        next(source("pluto", uri="ip:127.0.0.1:1", frequency=1e9).blocks())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('driver = "pluto"\nuri = "ip:x"', "up-converter"),
        ('driver = "pluto"\nuri = "ip:"\nconverter = "400M"', "uri: name the device"),
        ('driver = "usrp"\naddress = ""', "address: name the device"),
        ('driver = "usrp"\naddress = "x"\nboard = "2920"', "50 MHz to 2.2 GHz"),
        ('driver = "usrp"\naddress = "x"\nboard = "lfrx"\nsignal = "isdbt"\nuhf_channel = 30', "not to 569.143 MHz"),
        ('driver = "bladerf"\nsignal = "isdbt"\nuhf_channel = 13', "14 to 69"),
        ('driver = "bladerf"\nsignal = "am"', "frequency or uhf_channel"),
    ],
)
def test_what_a_radio_cannot_do_is_refused_on_reading(tmp_path, keys, message):
    (tmp_path / "c.toml").write_text(f'[mqtt]\nurl = "mqtt://127.0.0.1"\n[[source]]\n{keys}')
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.toml")


@needs_libiio
def test_pluto_settings_low_rates_and_overflow():
    with Iiod(pluto := EmulatedPluto(station)) as server:
        radio = source("pluto", uri=server.uri, frequency="915M", rate="600k", gain_db=40)
        with closing(radio.blocks()) as stream:
            assert (next(stream).rate_hz, next(stream).lost) == (600e3, 0)
            pluto.overflow = True
            assert next(stream).lost > 0 == next(stream).lost
        assert (
            next(source("pluto", uri=server.uri, frequency="915M", rate="4M", agc="fast_attack").blocks()).rate_hz
            == 4e6
        )
    written = {(name, value) for _, name, value in pluto.writes}
    assert {
        ("frequency", "915000000"),
        ("hardwaregain", "40.0"),
        ("voltage_filter_fir_en", "1"),
        ("gain_control_mode", "fast_attack"),
    } <= written
    assert not any(place in ("OUTPUT voltage0", "OUTPUT altvoltage1") for place, _, _ in pluto.writes)


@needs_libiio
@pytest.mark.parametrize(("inverted", "offset_hz"), [(False, 0), (False, 9_100), (True, -4_321)])
def test_prime_behind_a_converter(inverted, offset_hz):
    sent = lines.frames(60, length=80)

    def converted(frequency_hz, rate_hz):
        assert frequency_hz == 400e6 + (-50e3 if inverted else 50e3)
        chunks = line_samples(sent, rate_hz, 50e3, Impairments(28, offset_hz=offset_hz))
        return (chunk.conj() if inverted else chunk for chunk in chunks)

    with Iiod(EmulatedPluto(converted)) as server:
        radio = source("pluto", uri=server.uri, frequency="50k", rate="1M", converter="400M", inverted=inverted)
        with closing(radio.blocks()) as stream:
            found = decode_frames(islice(stream, round(sent[-1].end_s * 1e6 / 16384) + 2), max_offset_hz=12e3)
    assert score(sent[10:], found).loss == 0 and found[-1]["quality"]["snr_db"] > 26


def recovers(node, collector, working, unplug, plug):
    until(lambda: any(map(working, collector.records("metrics"))))
    unplug()
    node.until(lambda status: status["sources"][0]["state"] == "failed")
    collector.messages.clear()
    plug()
    until(lambda: collector.events("source_recovered") and any(map(working, collector.records("metrics")[2:])))
    for record in collector.records("metrics") + collector.records("status") + collector.records("events"):
        validate(record)


def one_seg_works(metrics):
    return metrics["locked"] and metrics["packets"] and metrics["mer_db"] > 20 and metrics["services"]


@needs_libiio
def test_the_service_on_a_pluto_recovers_when_it_is_killed(tmp_path, mosquitto, collector):
    servers = [Iiod(EmulatedPluto(station)).__enter__()]
    keys = {"signal": "isdbt", "driver": "pluto", "uri": servers[0].uri, "uhf_channel": 30, "publish_stream": True}
    with Node(tmp_path, mosquitto.url, keys, cold=True) as node:
        recovers(
            node,
            collector,
            one_seg_works,
            servers[0].__exit__,
            lambda: servers.append(Iiod(EmulatedPluto(station), servers[0].port).__enter__()),
        )
        assert broadcasts.without_pat(until(lambda: collector.payloads("stream"))[-1]) in broadcasts.SENT
    assert "pluto gives 1.01587 MS/s" in cli("doctor", "--config", node.config).out
    servers[1].__exit__()


@needs_headers
@pytest.mark.parametrize("name", ["isdbt", "prime"])
def test_the_service_on_a_usrp_recovers_when_it_is_unplugged(tmp_path, monkeypatch, mosquitto, collector, name):
    radio = StandInRadio("usrp", tmp_path, monkeypatch)
    if name == "isdbt":
        air, keys, working = broadcasts.samples(3, rate_hz=1e8 / 98), {"uhf_channel": 30}, one_seg_works
    else:
        air = sum(
            lines.samples(lines.frames(20, length=60), 1e6, 0.0, channel=number, seed=number) for number in (1, 3)
        )
        keys, working = {"board": "lfrx", "channel": [1, 3]}, lambda metrics: metrics["frames"]["by_result"]["ok"] > 20
    radio.plug(air)
    with Node(tmp_path, mosquitto.url, {"signal": name, **radio.keys, **keys}) as node:
        recovers(node, collector, working, radio.unplug, lambda: radio.plug(air))
    assert not collector.payloads("stream") and ("rx subdevice A:A" in radio.calls()) == (name == "prime")


@needs_headers
def test_the_service_saves_images_under_a_cap(tmp_path, monkeypatch, mosquitto, collector):
    radio = StandInRadio("bladerf", tmp_path, monkeypatch)
    radio.plug(
        0.4 * np.concatenate(list(qpsk_image.modulate(IMAGE)))
        + 0.01 * gaussian(np.random.default_rng(0), qpsk_image.sample_count(IMAGE), True)
    )
    with Node(
        tmp_path, mosquitto.url, {"signal": "qpsk-image", **radio.keys, "frequency": "920M", "images_mb": 0.012}
    ) as node:
        until(lambda: len(collector.payloads("images")) > 6)
        node.stop()
    record = [validate(record) for record in collector.records("images") if record["complete"]][-1]
    assert (read_image(record["file"]) == IMAGE).all() and 2 <= len(
        list((node.state_dir / "sources/line/images").iterdir())
    ) <= 4


@needs_libiio
def test_scan_lists_what_is_on_air():
    with Iiod(EmulatedPluto(station)) as server:
        (found,) = json_lines(cli("scan", "--uri", server.uri, "--from", 29, "--to", 31, "--json").out)
    assert (found["uhf_channel"], found["services"][0]["name"]) == (30, "gridsniff")


def is_off(pluto):
    return [
        pluto.values["ad9361-phy", *key]
        for key in (("OUTPUT voltage0", "hardwaregain"), ("OUTPUT altvoltage1", "powerdown"))
    ] == ["-89.75", "1"]


@needs_libiio
@pytest.mark.parametrize("name", ["qpsk-image", "bpsk", "am"])
def test_each_link_through_the_plutos_loopback(tmp_path, name):
    Image.fromarray(IMAGE).save(tmp_path / "in.png")
    content = {"qpsk-image": ["--input", tmp_path / "in.png"], "bpsk": ["--text", "over the cable"], "am": []}[name]
    with Iiod(pluto := EmulatedPluto()) as server:
        radio = ["--uri", server.uri, "--frequency", "1G", "--rate", "1M", "--signal", name]
        sender = launch("transmit", *radio, *content, "--cyclic", "--gain", -10, log=tmp_path / "log")
        try:
            until((tmp_path / "log").read_text)
            output = ["--out", tmp_path / "out.png"] * (name == "qpsk-image")
            records = json_lines(cli("tune", *radio, "--gain", 24, "--seconds", 0.8, "--json", *output).out)
        finally:
            sender.terminate()
            status = sender.wait(20)
    gains = [value for place, key, value in pluto.writes if (place, key) == ("OUTPUT voltage0", "hardwaregain")]
    assert status == 0 and gains == ["-89.75", "-10.0", "-89.75"] and is_off(pluto)
    if name == "qpsk-image":
        assert (read_image(tmp_path / "out.png") == IMAGE).all()
    elif name == "bpsk":
        assert sum(bytes.fromhex(validate(record)["payload"]) == b"over the cable" for record in records) > 100
    else:
        assert (records[-1]["freq_offset_hz"], records[-1]["modulation_index"]) == pytest.approx((250e3, 0.2), rel=0.1)


@needs_libiio
@pytest.mark.parametrize(("into", "rate"), [("rx", "3M"), ("tx", "1M"), ("both", "3M")])
def test_the_filter_sweep_through_the_plutos_loopback(tmp_path, into, rate):
    with Iiod(pluto := EmulatedPluto()) as server:
        options = (
            "--uri",
            server.uri,
            "--measure",
            "--frequency",
            "1G",
            "--gain",
            -10,
            "--points",
            16,
            "--plot",
            tmp_path / "a.png",
        )
        rows = json_lines(
            cli("filter", "--pass", "200k", "--rate", rate, "--into", into, "--attenuation", 50, "--json", *options).out
        )
    for row in rows:
        assert (
            row["measured_db"] == pytest.approx(row["designed_db"], abs=0.5)
            if row["designed_db"] > -45
            else row["measured_db"] < -44
        )
    assert (
        rows[0]["measured_db"] > -1
        and rows[-1]["measured_db"] < -45
        and is_off(pluto)
        and Image.open(tmp_path / "a.png").width > 500
    )


@needs_headers
def test_a_file_is_sent_once_at_the_lowest_power(stand_in, tmp_path):
    stand_in.plug(RAMP), RAMP.tofile(tmp_path / "a.cf32")
    options = ("transmit", tmp_path / "a.cf32", "--rate", "2M", *stand_in.options)
    assert "--frequency" in cli(*options, status=2).err
    cli(*options, "--frequency", "920M")
    sent = stand_in.datatype.decode((tmp_path / "sent.bin").read_bytes())[0]
    assert sent[:2000] == pytest.approx(RAMP) and not sent[2000:].any()
    lowest = "tx gain 0" if stand_in.keys["driver"] == "usrp" else "tx gain -23"
    assert {call for call in stand_in.calls() if "gain" in call} == {lowest} and "tx off" in stand_in.calls()


@needs_headers
def test_nothing_is_sent_at_power_line_frequencies(tmp_path, monkeypatch):
    radio = StandInRadio("usrp", tmp_path, monkeypatch)
    assert "only listens" in cli("transmit", "--signal", "prime", "--frequency", "65k", *radio.options, status=2).err
    assert not (tmp_path / "calls.txt").exists()
