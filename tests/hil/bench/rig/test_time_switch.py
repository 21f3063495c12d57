"""Holdover by a switch or an operator, and the lab's clock."""

import os
import signal as signals
import sys
import threading
from types import SimpleNamespace

import pytest

import hil
from hil.bench.rig import has_time_switch, load_rig, open_rig, time_switch
from hil.bench.rig.time_switch import Operator
from hil.errors import BenchError, InputError
from hil.instruments.log import ExchangeLog
from hil.instruments.timing import says
from hil.procedures.rig_tools.serve import serve_rig
from pmu_emulator.timing import VirtualTime
from tests.hil.bench.rig.rigs import saved, shipped, signal

SWITCH = "DUT time switch"
SIMULATOR = {"away": ["SOUR:SCEN:POW OFF"], "back": ["SOUR:SCEN:POW ON"], "identity": "GSG"}
RELAY = {
    "away": ["ROUT:OPEN (@1)"],
    "back": ["ROUT:CLOS (@1)"],
    "query": "ROUT:CLOS? (@1)",
    "when_away": "0",
    "when_back": "1",
}
CLOCK = {"query": "TBAS:STAT?", "locked": "LOCK"}


def rig(switch=None, clock=None, fault=(), **pmu):
    keys = shipped()
    keys["source"], keys["wire"] = keys["source"][:1], keys["wire"][:1]
    keys["pmu"][0] |= {"time_switch": switch} if switch else {}
    keys["timing"] |= {"clock": clock} if clock else {}
    return keys | {"virtual": {"pmu": {"DUT": {"skew_ppm": 0.05, **pmu}}, "fault": list(fault)}}


def holdover(keys):
    return hil.qualify(keys, tests="holdover", rate=10)


def test_the_commands_take_the_time_source_away_and_a_pmu_that_hides_it_fails():
    assert holdover(rig(SIMULATOR, CLOCK)).verdict == "pass"
    result = holdover(rig(RELAY, honest_flags=False))
    assert result.verdict == "fail"
    assert any("still claimed sync" in check.detail for check in result.checks if check.verdict == "fail")


@pytest.mark.parametrize(
    ("switch", "fault", "said"),
    [
        (RELAY, {"kind": "ignored", "on": "ROUT:OPEN"}, r"answers '1' to 'ROUT:CLOS\? \(@1\)' after"),
        (RELAY, {"kind": "slow", "on": "ROUT:OPEN", "after_s": 3.0}, "took 3.0 s to act"),
        (SIMULATOR, {"kind": "ignored", "on": "POW OFF"}, "did not act; give the switch a `query`"),
    ],
)
def test_a_switch_that_does_not_act_never_fails_the_pmu(instruments, switch, fault, said):
    with (
        open_rig(rig(switch, fault=[fault | {"source": SWITCH}])) as bench,
        pytest.raises(BenchError, match=said),
    ):
        bench.measure(signal(), (2, 4))
    assert instruments[SWITCH].connected


def raising(error):
    def interrupt():
        raise error

    return interrupt


@pytest.mark.parametrize(
    "interrupt",
    [
        raising(BenchError("the PMU's link broke")),
        raising(KeyboardInterrupt()),
        lambda: signals.raise_signal(signals.SIGTERM),
    ],
    ids=["a fault", "Ctrl-C", "SIGTERM"],
)
def test_it_is_given_back_on_every_way_out_once_the_outputs_are_off(instruments, monkeypatch, interrupt):
    usual = signals.signal(signals.SIGTERM, lambda *_: sys.exit(143))  # as the command does
    try:
        with pytest.raises((BenchError, KeyboardInterrupt, SystemExit)), open_rig(rig(RELAY)) as bench:
            collect = bench.listener.collect
            monkeypatch.setattr(
                bench.listener,
                "collect",
                lambda ns: collect(ns) if instruments[SWITCH].connected else interrupt(),
            )
            bench.measure(signal(), (2, 4))
    finally:
        signals.signal(signals.SIGTERM, usual)
    log = bench.exchanges()
    assert instruments[SWITCH].connected
    assert log.index("ROUT:OPEN") < log.rindex("OUTP1 OFF") < log.rindex("ROUT:CLOS (@1)")


def test_so_it_is_when_the_caller_took_it_away(instruments):
    with pytest.raises(ZeroDivisionError), open_rig(rig(RELAY)) as bench:
        bench.set_antenna(False)
        assert not instruments[SWITCH].connected
        raise ZeroDivisionError
    assert instruments[SWITCH].connected


@pytest.mark.parametrize("deaf_times", [1, 2])
def test_giving_back_is_tried_twice_and_then_shouted_about(instruments, caplog, deaf_times):
    deaf = {"source": SWITCH, "kind": "ignored", "on": "ROUT:CLOS ("}
    with open_rig(rig(RELAY, fault=[deaf | {"occurrence": 2 + n} for n in range(deaf_times)])) as bench:
        if deaf_times == 1:
            bench.measure(signal(), (2, 4))
        else:
            with pytest.raises(BenchError, match="MAY STILL BE AWAY"):
                bench.measure(signal(), (2, 4))
    assert instruments[SWITCH].connected == (deaf_times == 1) == ("STILL BE AWAY" not in caplog.text)


@pytest.mark.parametrize(("keys", "when"), [({}, "before"), ({"on": "TBAS:STAT?", "after_s": 2.0}, "after")])
def test_a_lab_clock_that_is_not_locked_is_a_bench_fault(keys, when):
    with (
        open_rig(rig(clock=CLOCK, fault=[{"source": "lab clock", "kind": "no-gnss", **keys}])) as bench,
        pytest.raises(BenchError, match=f"lab clock answers 'NGPS' to 'TBAS:STAT\\?' {when} a signal"),
    ):
        bench.measure(signal())
    sent = {line.split(" > ")[1] for line in bench.exchanges().splitlines() if "lab clock >" in line}
    assert sent == {"TBAS:STAT?"}
    assert says('"lock",3', "LOCK") and not says("UNLOCK", "LOCK") and not says("LOCKING", "LOCK")


def test_rig_check_asks_both_and_leaves_the_time_source_alone():
    result = hil.check_rig(rig(RELAY | {"identity": "34970"}, CLOCK | {"locked": "OK"}))
    wrong = [check.detail for check in result.checks if check.verdict == "fail"]
    assert "answers 'LOCK'" in wrong[0] and "not '34970'" in wrong[1]
    assert "ROUT" not in result.sections[-1].text
    result = hil.check_rig(rig(RELAY, CLOCK))
    assert result.verdict == "pass"
    assert "ROUT:OPEN" not in result.sections[-1].text


def test_on_sockets_in_real_time_as_hardware(tmp_path):
    with serve_rig(saved(tmp_path, rig(RELAY, CLOCK))) as served:
        (path := tmp_path / "served.toml").write_text(served.rig_text())
        relay = served.simulation.instruments[SWITCH]
        relay.connected = False  # as a killed run leaves it
        assert has_time_switch(path)
        with open_rig(path) as bench:
            assert relay.connected
            bench.set_antenna(False)
            assert not relay.connected
        assert relay.connected
        addresses = served.simulation.addresses
        path.write_text(served.rig_text().replace(addresses[SWITCH], addresses["lab clock"]))
        with pytest.raises(InputError, match="is the lab clock"), open_rig(path):
            pass


@pytest.mark.parametrize(
    ("switch", "said"),
    [
        ({"away": ["A"]}, "give the commands `away` and `back`"),
        (SIMULATOR | {"back": ["*rst"]}, r"\*RST would upset"),
        (SIMULATOR | {"query": "Q?"}, "goes with `when_away`"),
        (SIMULATOR | {"operator": True}, "an operator takes no away"),
        ({"operator": True}, "no operator can reach a virtual"),
    ],
)
def test_a_wrong_switch_is_refused(switch, said):
    with pytest.raises(InputError, match=f"time_switch.*{said}"):
        load_rig(rig(switch))


def test_a_dry_run_plans_holdover_only_with_a_switch():
    keys = shipped("example-generators")
    assert "holdover" not in str(hil.qualify(keys, dry_run=True, quick=True).data)
    keys["pmu"][0]["time_switch"] = SIMULATOR | {"address": "TCPIP::CHANGE-ME::5025::SOCKET"}
    assert "holdover" in str(hil.qualify(keys, dry_run=True, quick=True).data)
    keys["pmu"][0]["time_switch"] = {"operator": True}
    assert not has_time_switch(keys)  # pytest is no terminal


@pytest.fixture
def press_enter(monkeypatch):
    """Makes the standard input a terminal, and gives a function that presses Enter so many times."""
    if sys.platform == "win32":
        keys = []
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(isatty=lambda: True))
        monkeypatch.setattr("msvcrt.kbhit", lambda: int(bool(keys)))
        monkeypatch.setattr("msvcrt.getwch", keys.pop)
        yield lambda times: keys.extend("\r" * times)
    else:
        keyboard, terminal = os.openpty()
        with open(terminal) as stdin, open(keyboard, "wb", buffering=0) as keys:
            monkeypatch.setattr(sys, "stdin", stdin)
            yield lambda times: keys.write(b"\n" * times)


def test_an_operator_is_asked_and_an_early_or_missing_answer_does_not_count(monkeypatch, capsys, press_enter):
    operator = Operator("DUT", log := ExchangeLog(VirtualTime(0)))
    assert operator.is_present()

    def answer_twice():
        while "Press Enter" not in log.text():
            threading.Event().wait(0.01)
        press_enter(2)

    (person := threading.Thread(target=answer_twice, daemon=True)).start()
    operator.stand_by()
    person.join()
    monkeypatch.setattr(time_switch, "OPERATOR_WITHIN_S", 0.05)
    with pytest.raises(BenchError, match="did not answer"):
        operator.take_away()
    operator.give_back()
    assert capsys.readouterr().err.endswith("Plug the time source of DUT back in.\n")
