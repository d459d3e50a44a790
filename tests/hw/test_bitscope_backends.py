"""BitLib, through a stand-in library."""

import asyncio
import shutil
from contextlib import closing
from itertools import islice
from pathlib import Path

import pytest

from gridsniff.dsp.sim.prime_trials import decode_frames, score
from gridsniff.hw.bitscope.checkup import check_scope
from gridsniff.hw.bitscope.source import BitScopeSource, make_scope
from gridsniff.hw.emulators.rack import Rack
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
    source = BitScopeSource(BitScopeSettings(**bench | {"links": bench["links"][:count]}), lambda *_: None)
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
