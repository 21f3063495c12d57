"""A fault of the bench is never a pass, and never the PMU's failure."""

import re
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from hil.bench.rig import open_rig
from hil.errors import BenchError
from hil.instruments.errors import UnreachableError, UnsafeBenchError
from hil.instruments.link import SerialInstrumentLink, VisaLink
from tests.hil.bench.rig.rigs import play, saved, shipped, signal, variant


def live(instruments):
    return [name for name, each in instruments.items() if any(o.settings.on for o in each.outputs.values())]


def scpi(kind, on, message, rig="virtual", **keys):
    return pytest.param(
        rig, {"source": "gen2", "kind": kind, "on": on, **keys}, message, id=f"{rig} {kind} {on}"
    )


def serial(kind, on, message, **keys):
    fault = {"source": "mains", "kind": kind, "on": on, **keys}
    return pytest.param("virtual-serial", fault, message, id=f"serial {kind} {on}")


@pytest.mark.parametrize(
    ("rig", "fault", "message"),
    [
        scpi("rejected", "OUTP2 ON", "gen2 rejected 'OUTP2 ON': -221"),
        scpi("rejected", "SOUR1:FREQ ", "gen2 rejected 'SOUR1:FREQ 60'"),
        scpi("ignored", "OUTP1:LOAD INF", r"to 'OUTP1:LOAD\?', not INF"),
        scpi("ignored", "OUTP1 ON", r"answers '0' to 'OUTP1\?', not ON"),
        scpi("ignored", "TRIG1:SOUR EXT", "not EXT"),
        scpi("ignored", "C2:BSWV AMP", "not AMP", "virtual-siglent"),
        scpi("no-10mhz", None, "check the 10 MHz cable"),
        scpi("no-10mhz", "OUTP2 ON", "lose its 10 MHz", after_s=2.0),
        scpi("no-10mhz", "OUTP2 ON", "lose its 10 MHz", "virtual-rigol", after_s=2.0),
        scpi("no-10mhz", None, "gen1 and gen2 drift apart by 1.5 µs a second", "virtual-siglent"),
        scpi("no-pps", None, "shows .* on VC where .* was played"),
        scpi("cut-signal", "OUTP2 ON", "a signal or 1PPS cable may be off", after_s=4.0),
        serial("rejected", "OUTP ON", "mains rejected 'OUTP ON'"),
        # On Windows this source is on a socket, which does not outlast the restart.
        serial("reboot", "OUTP ON", "no reply" if sys.platform == "win32" else "did it restart", after_s=3.0),
        serial("cut-signal", "OUTP ON", "cable may be off", after_s=3.0),
    ],
)
def test_a_fault_ends_as_a_bench_fault_with_the_outputs_off(cli, tmp_path, instruments, rig, fault, message):
    fault = {key: value for key, value in fault.items() if value is not None}
    expect_bench_fault(cli, variant(tmp_path, rig, fault=[fault]), message)
    assert live(instruments) == []


@pytest.mark.parametrize(
    ("rig", "fault", "message"),
    [
        scpi("late-reply", "OUTP2?", "no reply within", occurrence=5),  # the first with outputs on
        scpi("reboot", "OUTP2 ON", "gen2", after_s=3.0),
        serial("late-reply", "OUTP?", "no reply within", occurrence=6),
    ],
)
def test_so_does_a_fault_that_breaks_the_conversation(cli, tmp_path, instruments, rig, fault, message):
    expect_bench_fault(cli, variant(tmp_path, rig, 1.0, fault=[fault]), message, "--out", tmp_path / "out")
    assert live(instruments) == []
    log = (tmp_path / "out" / "exchanges.log").read_text()
    assert " ON\n" in log
    assert log.count(f"{fault['source']} ! connecting") == 2


def expect_bench_fault(cli, rig, message, *more):
    outcome = cli("qualify", rig, "--tests", "voltage", "--quick", "--jobs", 1, *more)
    assert (outcome.exit_code, outcome.stdout) == (3, "")
    assert re.search(f"error: .*{message}", outcome.stderr)


@pytest.fixture
def impatient_after_one_timeout(monkeypatch):
    """A cut cable stays cut, so the later tries need not wait as long as the first."""

    def shortening(read_line):
        def read(link):
            try:
                return read_line(link)
            except TimeoutError:
                link._timeout_s = 0.05
                if isinstance(link, SerialInstrumentLink):  # its port is not opened again
                    link._port.timeout = link._timeout_s
                raise

        return read

    for kind in (VisaLink, SerialInstrumentLink):
        monkeypatch.setattr(kind, "read_line", shortening(kind.read_line))


@pytest.mark.usefixtures("impatient_after_one_timeout")
@pytest.mark.parametrize(
    ("rig", "source", "on"),
    [("virtual", "gen2", "OUTP2 ON"), ("virtual-serial", "mains", "OUTP ON")],
)
def test_a_cut_cable_is_shouted_about_and_the_other_sources_go_off(
    cli, tmp_path, instruments, caplog, rig, source, on
):
    fault = {"source": source, "kind": "cut-cable", "on": on, "after_s": 2.0}
    warning = f"DANGER: the outputs of {source} MAY STILL BE ON"
    expect_bench_fault(cli, variant(tmp_path, rig, 1.0, fault=[fault]), warning)
    assert live(instruments) == [source]
    assert warning in caplog.text


def test_an_output_that_stays_on_is_noticed(tmp_path):
    deaf = [{"source": "gen1", "kind": "ignored", "on": "OUTP2 OFF", "occurrence": n} for n in range(3, 9)]
    with (
        pytest.raises(UnsafeBenchError, match=r"answers '1' to 'OUTP2\?'"),
        open_rig(variant(tmp_path, fault=deaf)) as bench,
    ):
        bench.measure(signal())


def test_an_absent_instrument_is_told_apart_and_raises_no_alarm(tmp_path):
    rig = variant(tmp_path, "virtual", 0.05, fault=[{"source": "gen1", "kind": "cut-cable"}])
    with pytest.raises(UnreachableError, match="check its power, cable and address"), open_rig(rig):
        pass


def slow(*occurrences):
    return [
        {"source": "gen2", "kind": "slow", "on": "TRIG1:SOUR EXT", "after_s": 0.9, "occurrence": n}
        for n in occurrences
    ]


def test_arming_that_straddles_a_pulse_is_done_again(tmp_path):
    with open_rig(variant(tmp_path, fault=slow(1))) as bench:
        capture = bench.measure(signal(hertz=60.3))
    arming = [line for line in bench.exchanges().splitlines() if "armed" in line]
    assert ["too late" in line for line in arming] == [True, False]
    assert f":{capture.origin_ns // 10**9 % 60 - 1:02}.2" in arming[1]


def test_instruments_that_are_always_too_slow_are_a_bench_fault(tmp_path):
    with (
        open_rig(variant(tmp_path, fault=slow(1, 2, 3))) as bench,
        pytest.raises(BenchError, match="too slow"),
    ):
        bench.measure(signal())


@pytest.mark.parametrize(("offset_us", "seen"), [(1e6, r"begins \+1.0\d s"), (-1e6, "is not seen to begin")])
def test_a_start_on_another_second_is_not_judged(tmp_path, offset_us, seen):
    # At nominal frequency a whole second leaves no trace in TVE, so this would otherwise pass.
    rig = variant(tmp_path, pmu={"DUT": {"offset_us": offset_us}})
    with (
        open_rig(rig) as bench,
        pytest.raises(BenchError, match=f"second that fired is not confirmed.*{seen}"),
    ):
        bench.measure(signal())


def test_nor_when_the_pmus_wrong_second_puts_a_tektronix_that_is_not_yet_armed_on_the_pulse():
    for slowness_s in (0.0, 0.25, 0.5, 0.75):  # moves the switching on through the second
        keys = shipped("virtual-tektronix")
        keys["source"], keys["wire"] = keys["source"][:1], keys["wire"][:1]
        fault = {"source": "gen1", "kind": "slow", "on": "OUTP1 ON", "after_s": slowness_s}
        keys["virtual"] = {"pmu": {"DUT": {"offset_us": 1e6}}, "fault": [fault]}
        with open_rig(keys) as bench, pytest.raises(BenchError, match="second that fired is not confirmed"):
            bench.measure(signal())


def with_reference(folder, name, **pmus):
    data = shipped(name)
    data["pmu"] = [data["pmu"][0], data["pmu"][0] | {"station": "REFERENCE"}]
    data["timing"]["reference"], data["virtual"]["pmu"] = "REFERENCE", pmus
    return saved(folder, data)


@pytest.mark.parametrize("name", ["virtual", "virtual-tektronix", "virtual-serial"])
def test_a_pmu_a_whole_second_from_the_reference_is_not_judged(tmp_path, name):
    for offset_s in (1, -1):
        with (
            open_rig(with_reference(tmp_path, name, DUT={"offset_us": offset_s * 1e6})) as bench,
            pytest.raises(BenchError, match=r"DUT tags the signal's start .* from the reference"),
        ):
            bench.measure(signal())
    # A long filter and a slow link delay the frames, but not their tags.
    slow_pmu = {"filter_class": "M", "processing_ms": 900.0}
    with open_rig(with_reference(tmp_path, name, DUT=slow_pmu)) as bench:
        assert all(bench.measure(signal(volts)).reference for volts in (70, 56))


@pytest.mark.parametrize(
    ("kind", "start_s", "said"),
    [
        ("gps", 0, "the reference PMU gave too few good frames"),
        ("frames", 5, "reference PMU were missing or flagged"),
        ("frames", 0, "REFERENCE: the PMU sent no data frames"),
    ],
)
def test_a_reference_that_is_unlocked_or_silent_gives_no_pass(cli, tmp_path, kind, start_s, said):
    dropout = {"kind": kind, "start_s": start_s, "duration_s": 1 if start_s else 999}
    rig = with_reference(tmp_path, "virtual-serial", REFERENCE={"dropouts": [dropout]})
    outcome = cli("qualify", rig, "--tests", "voltage", "--quick", "--json")
    assert outcome.exit_code == 3
    assert said in outcome.stdout + outcome.stderr


@pytest.mark.parametrize("locked", [True, False])
def test_a_lone_generator_that_drifts_is_noticed(tmp_path, locked):
    # Its drift would otherwise cancel a part of the PMU's clock error.
    data = shipped("virtual-siglent")
    data["source"], data["wire"] = data["source"][:1], data["wire"][:2]
    data["virtual"] = {
        "pmu": {"DUT": {"offset_us": 28.0, "skew_ppm": 20.0}},
        "fault": [] if locked else [{"source": "gen1", "kind": "no-10mhz"}],
    }

    def noticed():
        return nullcontext() if locked else pytest.raises(BenchError, match=r"VA drifts by \+2.0 µs a second")

    with open_rig(saved(tmp_path, data)) as bench, noticed():
        bench.measure(signal(hertz=58))
    with noticed():
        play(saved(tmp_path, data), {"DUT": lambda time_s: np.exp(0.3j * time_s)}, 4)


def test_a_fault_that_leaves_no_report_leaves_the_exchanges(cli, tmp_path):
    deaf = [{"source": "gen1", "kind": "ignored", "on": "OUTP1 OFF", "occurrence": n} for n in range(3, 9)]
    outcome = cli("rig", "check", variant(tmp_path, fault=deaf), "--out", tmp_path)
    assert outcome.exit_code == 3
    assert "rig ! DANGER" in (tmp_path / "exchanges.log").read_text().splitlines()[-1]


@pytest.mark.parametrize("command", [("qualify", "--quick"), ("run", "--rig")])
def test_so_does_a_fault_while_the_rig_is_opened(cli, tmp_path, command):
    rig = variant(tmp_path, fault=[{"source": "gen2", "kind": "no-10mhz"}])
    assert cli(*command, rig, "--out", tmp_path / "out").exit_code == 3
    assert (tmp_path / "out" / "exchanges.log").read_text().count("gen2 < INT\n") == 1
