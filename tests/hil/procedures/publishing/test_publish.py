import threading
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hil
from tests.hil.listener import Listener
from tests.hil.sources.captures.wireshark import assert_same_data, dissected

STATIONS = {"NORTH": ["VA", "IA"], "SOUTH": ["V1"]}
EXTRAS = {"analogs": {"NORTH": ["MW"]}, "digitals": {"NORTH": ["BREAKER", "ALARM"]}}
START_NS = 1_700_000_000 * 10**9


def test_tshark_reads_the_callers_values(tmp_path):
    with (
        hil.publish(STATIONS, rate=50, nominal_hz=50, one_stream=True, **EXTRAS) as out,
        Listener(*out.urls) as client,
    ):
        out.wait_for_clients(60)
        extras = {
            "analogs": {"NORTH": [2.5]},
            "digitals": {"NORTH": [False, True]},
            "frequency_hz": {"SOUTH": 49.5},
        }
        out.send({"NORTH": [230, 3 - 4j], "SOUTH": np.array([100j])}, START_NS, stat=0x2000, **extras)
        got = client.read(1)
    (configuration,), (north, south) = got.configurations, got.blocks[0].pmus
    assert [each.kind for each in configuration.pmus[0].phasors] == ["voltage", "current"]
    assert (configuration.data_rate, got.time_ns.tolist(), got.stat.tolist()) == (50, [START_NS], [0x2000])
    assert_allclose([*north.phasors[0], *south.phasors[0]], [230, 3 - 4j, 100j], rtol=1e-6)
    assert [
        each.item() for each in (north.analogs, north.digitals, north.frequency_hz, south.frequency_hz)
    ] == [2.5, 2, 50, 49.5]
    (tmp_path / "heard.bin").write_bytes(client.data)
    hil.record(tmp_path / "heard.bin", tmp_path / "heard.pcap")
    assert_same_data(dissected(tmp_path / "heard.pcap"), got.events)


def test_a_station_that_is_left_out_of_one_stream_is_flagged():
    with hil.publish(STATIONS, one_stream=True, **EXTRAS) as out, Listener(*out.urls) as client:
        out.wait_for_clients(60)
        out.send({"SOUTH": [1]})
        got = client.read(1)
    assert (got.stat.tolist(), np.isnan(got.first).tolist()) == ([0x8000], [True])


def test_stamps_follow_each_other_on_the_grid_until_the_caller_falls_behind(monkeypatch):
    now_ns, slept_s = [START_NS + 30_000_000], []
    with hil.publish(STATIONS, rate=50) as out, monkeypatch.context() as patched:
        patched.setattr(time, "time_ns", lambda: now_ns[0])
        patched.setattr(time, "sleep", slept_s.append)
        stamps_ns = [out.send({"SOUTH": [1]}) for _ in range(3)]
        assert (out.wait() - START_NS, slept_s) == (80_000_000, [0.05])
        now_ns[0] += 10**9
        stamps_ns.append(out.send({"SOUTH": [1]}))
    assert_array_equal(np.array(stamps_ns) - START_NS, np.array([20, 40, 60, 1020]) * 10**6)


def test_a_wrong_call_sends_nothing_and_the_stream_goes_on():
    good = {"digitals": {"NORTH": [1, 0]}}
    wrong = [
        ({"WEST": [1]}, {}, "unknown station 'WEST'; there are NORTH, SOUTH"),
        ({"SOUTH": [9], "NORTH": [1]}, good, r"values of NORTH: expected 2 numbers \(VA, IA\), and got 1"),
        ({"SOUTH": ["9"]}, {}, "expected 1 number"),
        ({"SOUTH": [None]}, {}, "expected 1 number"),
        ({"SOUTH": 9}, {}, "expected 1 number"),
        ({"SOUTH": [1e99]}, {}, "does not fit"),
        ([9], {}, "mapping by station"),
        ({}, {}, "at least one"),
        ({"SOUTH": [9]}, {"time_ns": 1_700_000_000}, "nanoseconds"),
        ({"SOUTH": [9]}, {"time_ns": 1.7e18}, "whole number"),
        ({"SOUTH": [9]}, {"analogs": {"SOUTH": [1]}}, "none was declared"),
        ({"SOUTH": [9]}, good, "NORTH is not in values"),
        ({"SOUTH": [9]}, {"frequency_hz": 1j}, "frequency_hz of SOUTH"),
        ({"SOUTH": [9]}, {"stat": -1}, "stat of SOUTH"),
        ({"NORTH": [1, 1]}, {}, "digitals of NORTH: expected 2"),
        ({"NORTH": [1, 1]}, {"digitals": {"NORTH": [2, 0]}}, "True or False"),
    ]
    with hil.publish(STATIONS, **EXTRAS) as out, Listener(out.urls[1]) as south:
        with pytest.raises(hil.BenchError, match="no client"):
            out.wait_for_clients(0)
        with Listener(out.urls[0]):
            out.wait_for_clients(60)
        for values, more, cause in wrong:
            with pytest.raises(hil.InputError, match=cause):
                out.send(values, **more)
        out.send({"SOUTH": [1]})
        assert south.read(1).first.tolist() == [1]
    with pytest.raises(hil.InputError, match="has ended"):
        out.send({"SOUTH": [1]})


@pytest.mark.parametrize(
    ("stations", "keys", "cause"),
    [
        ({}, {}, "stations"),
        ({"A": "VA"}, {}, "should be a list"),
        ({"A_NAME_THAT_IS_TOO_LONG": ["VA"]}, {}, "1 to 16"),
        (STATIONS, {"rate": 29.97}, "impossible"),
        (STATIONS, {"nominal_hz": 400}, "50 or 60"),
        (STATIONS, {"analogs": {"WEST": ["MW"]}}, "analogs: unknown station"),
        (STATIONS, {"faults": {"pmu": [{"station": "WEST"}]}}, "no station 'WEST'"),
        (STATIONS, {"lossless": True, "transport": "udp"}, "TCP"),
    ],
)
def test_a_wrong_declaration_is_refused(stations, keys, cause):
    with pytest.raises(hil.InputError, match=cause), hil.publish(stations, **keys):
        pass


def test_faults_follow_the_stamps_of_a_simulator_that_outruns_the_clock():
    faults = {
        "station": "SOUTH",
        "delay_ms": 100,
        "time_faults": [{"start_s": 100, "step_us": 1000}],
        "dropouts": [{"kind": "frames", "start_s": 10, "duration_s": 20}],
    }
    with hil.publish({"SOUTH": ["V1"]}, rate=1, faults={"pmu": [faults]}) as out:
        client = Listener(*out.urls)
        out.wait_for_clients(60)
        for second in range(0, 150, 5):
            out.send({"SOUTH": [100]}, START_NS + second * 10**9)
    with client:
        got = client.read()
    seconds = np.r_[0, 5, 30:150:5]
    assert_array_equal(got.time_ns, START_NS + seconds * 10**9)
    assert_allclose(got.first, 100 * np.exp(-2j * np.pi * 60e-3 * (seconds >= 100)), rtol=1e-6)


def test_named_values_go_by_name_and_microseconds_are_refused():
    with hil.publish({"NORTH": ["VA", "IA"]}) as out, Listener(*out.urls) as client:
        out.wait_for_clients(60)
        for values in (pd.Series({"IA": 5, "VA": 230}), {"IA": 5, "VA": 230}, pd.Series([230, 5], [7, 3])):
            out.send({"NORTH": values})
        for labels in (["bus 4", "line 7"], ["volts", "amperes"], ["N_VA", "N_IA"], ["VA", "x"], ["N", "N"]):
            out.send({"NORTH": pd.Series([230, 5], labels)})
        for labels in (["amperes", "volts"], ["n_ia", "n_va"], ["x", "VA"]):
            with pytest.raises(hil.InputError, match=f"expected VA, IA, and got {', '.join(labels)}"):
                out.send({"NORTH": pd.Series([5, 230], labels)})
        with pytest.raises(hil.InputError, match="nanoseconds"):
            out.send({"NORTH": [230, 5]}, START_NS // 1000)
        assert client.read(8).first.tolist() == [230] * 8


def test_the_end_waits_for_delayed_frames_and_reports_those_that_a_client_left(monkeypatch):
    monkeypatch.setattr("hil.procedures.publishing.publish._LAST_FRAMES_S", 0.05)
    with hil.publish({"A": ["V1"]}, faults={"every_pmu": {"delay_ms": 300}}) as out:
        client = Listener(*out.urls)
        out.wait_for_clients(60)
        out.send({"A": [100]})
    with client:
        assert client.read().first.tolist() == [100]
    wide = {"WIDE": [f"V{k}" for k in range(2000)]}
    with pytest.warns(RuntimeWarning, match="did not get the last frames"), hil.publish(wide) as out:
        client = Listener(*out.urls, buffer_bytes=4096)
        out.wait_for_clients(60)
        for _ in range(50):
            out.send({"WIDE": np.ones(2000)})
    client.socket.close()


def test_lossless_waits_for_a_client_that_would_be_dropped():
    wide = {"WIDE": [f"V{k}" for k in range(2000)]}
    with hil.publish(wide, rate=1, lossless=True) as out, Listener(*out.urls, buffer_bytes=4096) as client:
        out.wait_for_clients(60)
        sending = threading.Thread(target=lambda: [out.send({"WIDE": np.full(2000, k)}) for k in range(50)])
        sending.start()
        sending.join(0.3)
        assert sending.is_alive()
        assert_array_equal(client.read(50).first, np.arange(50))
        sending.join()
