import socket
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hil.errors import InputError
from hil.procedures.watch.snapshot import Snapshot
from hil.procedures.watch.web import serving, web_app
from tests.hil.procedures.watch.fleets import GRID_HZ, START_S, Pmu, restarted, row, sound, step, watched

ODD_NAME = 'a"} 1\n\\é'


@pytest.mark.parametrize(
    ("listens_on", "asked_as", "status"),
    [
        ("127.0.0.1", "127.0.0.1:4780", 200),
        ("127.0.0.1", "LOCALHOST", 200),
        ("::1", "[::1]:4780", 200),
        ("127.0.0.1", "lab.example:4780", 200),
        ("0.0.0.0", "192.0.2.7:4780", 200),
        ("127.0.0.1", "192.0.2.7", 403),
        ("127.0.0.1", "localhost.other.example", 403),
        ("0.0.0.0", "other.example", 403),
        ("127.0.0.1", "[", 403),
    ],
)
def test_it_answers_only_to_its_own_names(listens_on, asked_as, status):
    client = web_app(Snapshot, listens_on, ["lab.example"]).test_client()  # which opens no socket
    for path in ("/", "/state", "/metrics", "/page/watch.js"):
        with client.get(path, headers={"Host": asked_as}) as response:
            assert response.status_code == status


def test_it_is_read_only_and_serves_no_other_file():
    client = web_app(Snapshot, "127.0.0.1").test_client()
    for method in ("POST", "PUT", "DELETE"):
        assert {
            client.open(path, method=method).status_code
            for path in ("/", "/state", "/metrics", "/timeline/day")
        } == {405}
    assert client.get("/page/../web.py").status_code == 404


def test_metrics_are_in_base_units_and_leave_out_what_is_unknown():
    snapshot, _ = watched(
        [Pmu(ODD_NAME, error_us=step(6, 30)), Pmu("GONE", absent=step(5, 1)), *sound(2)], 12
    )
    text = web_app(lambda: snapshot, "127.0.0.1").test_client().get("/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    odd, gone = (
        {s.name: s.value for s in samples if s.labels.get("station") == n} for n in (ODD_NAME, "GONE")
    )
    assert odd["pmu_clock_error_seconds"] == pytest.approx(30e-6, abs=2e-6)
    assert odd["pmu_latency_seconds"] == pytest.approx(0.04, abs=1e-3)
    assert (odd["pmu_up"], odd["pmu_fault"], odd["pmu_frequency_hertz"]) == (1, 1, GRID_HZ)
    assert (odd["pmu_fault_now"], gone["pmu_fault_now"]) == (1, 0)
    counts = {tuple(s.labels.values()): s.value for s in samples if s.name == "pmu_events_total"}
    assert (counts["step", "fault", ODD_NAME], counts["step", "fault", "GONE"]) == (1, 0)
    assert gone["pmu_up"] == 0 and not {"pmu_locked", "pmu_frequency_hertz"} & gone.keys()


def test_the_timeline_shows_when_a_fault_lasted_and_when_nothing_was_watched(tmp_path):
    pmus = [Pmu("A", error_us=step(46, 50, 76)), *sound(3)]
    snapshot, _ = restarted(pmus, [(35, 100), (165, 178)], tmp_path)  # cells begin at 20 s, 50 s and so on
    client = web_app(lambda: snapshot, "127.0.0.1").test_client()
    hour, day, month = (client.get(f"/timeline/{span}").json for span in ("hour", "day", "month"))
    assert hour["start_ms"] / 1000 + 120 * 30 == START_S + 200
    assert [each["cells"].lstrip("u") for each in hour["rows"][:2]] == ["fffups", "pspups"]
    for state, length_s in ((day, 86_400), (month, 31 * 86_400)):
        assert state["cell_ms"] * len(state["rows"][0]["cells"]) == 1000 * length_s
        assert [each["cells"].lstrip("u") for each in state["rows"][:2]] == ["f", "p"]
    assert row(snapshot, "SOUND_0").judged_percent == pytest.approx(100 * 76 / 142, abs=4)


def test_browsers_that_read_nothing_hold_up_neither_others_nor_the_end():
    with serving(web_app(Snapshot, "127.0.0.1"), "127.0.0.1", 0) as url:
        address = ("127.0.0.1", urlsplit(url).port)
        stalled = [socket.create_connection(address) for _ in range(110)]
        for each in stalled[-8:]:  # twice the server's threads
            each.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with urlopen(url + "metrics", timeout=20) as response:
            assert b"pmu_watch_updated_seconds" in response.read()
    for each in stalled:
        each.close()


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port} .* another --port"):
            serving(web_app(Snapshot, "127.0.0.1"), "127.0.0.1", port).__enter__()
