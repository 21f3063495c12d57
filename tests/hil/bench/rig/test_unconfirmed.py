"""A playing that ends in a bench fault is audited, so resuming wipes out nothing of the PMU's."""

import pytest

import hil
from hil.bench.listening import _Listener
from tests.hil.bench.rig.rigs import shipped
from tests.hil.procedures.compliance.benches import Tampering
from tests.hil.procedures.compliance.test_verdicts import patched


def jumping(frames):
    later = [
        (patched(frame, 6, (int.from_bytes(frame[6:10]) + 18).to_bytes(4)), at) for frame, at in frames[-9:]
    ]
    return [*frames[:-9], *later]


@pytest.mark.parametrize(("tamper", "verdict"), [(list, "pass"), (jumping, "fail")])
def test_what_came_before_a_bench_fault_counts_after_resuming(tmp_path, monkeypatch, tamper, verdict):
    plan, cut = {"rate": 10, "tests": "voltage", "quick": True, "out": tmp_path}, shipped()
    cut["virtual"]["fault"] = [{"source": "gen1", "kind": "cut-signal", "after_s": 5}]
    with monkeypatch.context() as patch, pytest.raises(hil.BenchError, match="cable may be off"):
        patch.setattr("hil.bench.listening._Listener", lambda *parts: Tampering(_Listener(*parts), tamper))
        hil.qualify(cut, **plan)
    result = hil.qualify(shipped(), **plan)
    assert result.verdict == hil.judge_campaign(tmp_path).verdict == verdict
    assert any("unconfirmed playing of voltage at 80 %" in note and "cable" in note for note in result.notes)
