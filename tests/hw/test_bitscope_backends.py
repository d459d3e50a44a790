"""BitLib, through a stand-in library, and the continuous trace."""

import asyncio
import shutil
from contextlib import aclosing, closing
from itertools import islice
from pathlib import Path

import pytest

from gridsniff.dsp.lab.frame_loss import decode_frames, score
from gridsniff.hw.bitscope.checkup import check_scope
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.source import make_scope, open_bitscope
from gridsniff.hw.bitscope.stream import checked_stream
from gridsniff.hw.emulators.bitscope import EmulatedScope, Unit
from gridsniff.hw.emulators.rack import Rack
from gridsniff.hw.emulators.simulation import SimulatedLoop
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError
from tests.support import lines, needs
from tests.support.stand_ins import build_library

SENT = lines.frames(60, length=200)
needs_gcc = needs(shutil.which("gcc"), "gcc")


@pytest.fixture
def bench(tmp_path, monkeypatch):
    lines.samples(SENT, rms=0.4).tofile(tmp_path / "line.f32")
    monkeypatch.setenv("BITLIB_LINE", str(tmp_path / "line.f32"))
    with Rack(lines.volts(SENT), lines.units(4), tmp_path) as rack:
        yield {"links": rack.links, "backend": "bitlib", "library": build_library("bitlib", tmp_path)}


@needs_gcc
@pytest.mark.parametrize(("count", "mode"), [(4, "relay"), (1, "trigger")])
def test_bitlib_scopes_deliver_frames(bench, count, mode):
    source = open_bitscope(BitScopeSettings(**bench | {"links": bench["links"][:count]}), lambda *_: None)
    with closing(source.blocks()) as blocks:
        result = score(SENT, decode_frames(islice(blocks, 40), **lines.KNOWN))
    assert source.health()["mode"] == mode and result.delivered >= 5


@needs_gcc
def test_bitlib_faults_are_named(bench, tmp_path, monkeypatch):
    def fault(link, **changes):
        settings = BitScopeSettings(**bench | changes)
        with pytest.raises(DeviceError) as caught:
            asyncio.run(check_scope(make_scope(str(link), settings), settings))
        return str(caught.value)

    (tmp_path / "scope9").symlink_to(Path(bench["links"][0]).resolve())
    assert "simulated scope" in fault(tmp_path / "scope9")
    assert "cannot open" in fault(tmp_path / "absent", library="never loaded")
    assert "cannot be loaded" in fault(bench["links"][0], library=str(tmp_path / "absent.so"))
    assert "change rate" in fault(bench["links"][0], rate=500e3)
    monkeypatch.setenv("BITLIB_CRASH", "1")
    assert "crashed" in fault(bench["links"][0])


def streamed(unit, sent, hiccup_at_s=None):
    async def run():
        link = Link(lambda data: device.receive(data), lambda: device.stop())
        device, loop = EmulatedScope(lines.volts(sent), unit, link.feed, 0.0), asyncio.get_running_loop()
        if hiccup_at_s:
            loop.call_at(hiccup_at_s, setattr, device, "fault", "silent")
            loop.call_at(hiccup_at_s + 0.01, setattr, device, "fault", None)
        with closing(SerialScope(lambda: link, 250e3)) as scope:
            await scope.open()
            async with aclosing(checked_stream(scope, 250e3, 5.2)) as stream:
                return [await anext(stream) for _ in range(8)]

    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        return runner.run(run())


def test_one_streaming_scope_catches_frames_of_every_length():
    sent = lines.frames(30, start_s=0.2)
    assert score(sent, decode_frames(streamed(Unit.drawn(0), sent))).loss == 0


def test_a_stream_that_drops_bytes_reports_them():
    assert sum(block.lost for block in streamed(Unit(), SENT, hiccup_at_s=1.3)) == pytest.approx(2500, abs=400)


def test_a_link_too_slow_to_stream_is_refused():
    with pytest.raises(DeviceError, match=r"brings 1\d\d kS/s, not 250 kS/s"):
        streamed(Unit(stream_bytes_per_s=120e3), SENT)


def test_stream_mode_on_a_terminal(tmp_path):
    sent = lines.frames(300)
    with Rack(lines.volts(sent), lines.units(1), tmp_path) as rack:
        source = open_bitscope(BitScopeSettings(links=rack.links, mode="stream"), print)
        with closing(source.blocks()) as blocks:
            assert score(sent, decode_frames(islice(blocks, 3))).delivered >= 8
