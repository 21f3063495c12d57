"""A served scenario, changed by its test."""

import json
import time
from contextlib import suppress

import numpy as np
import pytest
import tomli_w
from numpy.testing import assert_allclose, assert_array_equal

import hil
from hil.procedures.closed_loop.serve import Served
from hil.scenario import load_scenario
from hil.scenario.emulation import Emulation
from pmu_emulator.c37118 import Command, CommandCode, Decoder, encode, stat
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.serving.server import Server
from pmu_emulator.timing import VirtualTime
from tests.hil.listener import Listener, frames_in, heard

QUIET = {"magnitude_noise_percent": 0, "angle_noise_deg": 0}
TWO = {"every_pmu": QUIET, "pmu": [{"station": "NORTH", "volts": 100}, {"station": "SOUTH", "volts": 200}]}


class Tap(Outlet):
    """Keeps what a client would get, and when the link changed."""

    def __init__(self, device, context):
        super().__init__(device, context)
        self.data, self.link_changes_ns = encode(device.configuration), []

    def send(self, frame):
        self.data += frame if self.link_is_up else b""

    def reconfigure(self, configuration):
        self.data += encode(configuration)

    def _link_changed(self):
        self.link_changes_ns.append(self._context.timeline.now_ns())


class Stepped:
    """The real server and controls, in time that the test moves."""

    def __init__(self, scenario, one_stream):
        world = Emulation(load_scenario(scenario), endless=True, one_stream=one_stream)
        world.real_time = True
        self.start_ns, self.server = world.start_ns, Server(VirtualTime(world.start_ns))
        self.server._reactor.wait = lambda timeline, deadline_ns: timeline.sleep_until(deadline_ns)
        self.taps = [self.server.add(stream) for stream in world.streams]
        self.served = Served(world, self.server, self.taps)

    def until(self, time_s):
        self.server.run(self.start_ns + round(time_s * 1e9))
        return self.served

    def frames(self, stream=0, pmu=0):
        got = frames_in(Decoder().feed(self.taps[stream].data), pmu)
        got.slots = np.rint((got.time_ns - self.start_ns) * 30e-9).astype(int)
        return got


@pytest.fixture
def stepped(monkeypatch):
    monkeypatch.setattr(
        "pmu_emulator.serving.base.open_outlet", lambda device, _, context: Tap(device, context)
    )
    made = []
    yield lambda scenario=TWO, one_stream=False: made.append(Stepped(scenario, one_stream)) or made[-1]
    for each in made:
        each.server.close()


@pytest.mark.parametrize("one_stream", [False, True])
@pytest.mark.parametrize("delay_ms", [0, 200])
def test_a_change_begins_with_the_next_frame_and_no_frame_is_lost_or_repeated(stepped, one_stream, delay_ms):
    run = stepped(TWO | {"every_pmu": QUIET | {"delay_ms": delay_ms}}, one_stream)
    assert run.until(1.01).pmu("NORTH").set(ratio_error_percent=2) == pytest.approx(1.01, abs=1e-3)
    run.until(1.02).pmu("NORTH").set(offset_us=np.int64(100))
    run.until(17.51).pmu("NORTH").set(volts=50, channels=["VA", "IA"])
    run.until(19.99 + delay_ms / 1000)
    got, other = run.frames(), run.frames(pmu=1) if one_stream else run.frames(1)
    assert_array_equal(got.slots, np.arange(600))
    error = 1.02 * np.exp(-2j * np.pi * 60 * 100e-6)
    assert_allclose(got.first, np.repeat([100, 100 * error, 50 * error], [31, 495, 74]), rtol=1e-6)
    assert [(len(block), block.pmus[0].phasors.shape[1]) for block in got.blocks] == [(526, 8), (74, 2)]
    assert_array_equal(np.flatnonzero(got.stat & stat.CONFIG_CHANGE), np.r_[526:600])
    assert_array_equal(other.first, np.full(600, 200))


def test_calls_give_the_bytes_of_the_same_script(stepped):
    driven = stepped()
    at_s = driven.until(0.51).pmu("NORTH").set(skew_ppm=30, stamp_faults=[{"start_s": 2, "frames": 1}])
    lost_s = driven.until(1.21).pmu("NORTH").dropout("gps", 2)
    ramp_s = driven.until(1.71).set_frequency(59, ramp_hz_s=0.5)
    north = TWO["pmu"][0] | {
        "changes": [{"at_s": at_s, "skew_ppm": 30, "stamp_faults": [{"start_s": 2, "frames": 1}]}],
        "dropouts": [{"kind": "gps", "start_s": lost_s, "duration_s": 2}],
    }
    steps = [{"at_s": ramp_s, "hz": 59, "ramp_hz_s": 0.5}]
    scripted = stepped(TWO | {"pmu": [north, TWO["pmu"][1]], "frequency": {"steps": steps}})
    driven.until(5), scripted.until(5)
    assert [tap.data for tap in driven.taps] == [tap.data for tap in scripted.taps]
    assert_array_equal(np.flatnonzero(driven.frames().stat & stat.SYNC_LOST), np.r_[37:120])


@pytest.mark.parametrize("one_stream", [False, True])
def test_a_set_repeated_as_changes_has_the_same_noise_and_losses(stepped, one_stream):
    chancy = {"loss_percent": 10, "jitter_ms": 60, "reorder_percent": 10, "duplicate_percent": 5}
    every = chancy | {"outlier_percent": 5, "frequency_noise_hz": 0.01, "corrupt_percent": 2}
    scenario = {"every_pmu": every, "pmu": TWO["pmu"]} | ({"concentrator": chancy} if one_stream else {})
    driven = stepped(scenario, one_stream)
    calls = {0.51: {"loss_percent": 30}, 0.53: {"volts": 90}, 14.2: {"delay_ms": 80}, 19.7: {"stat": 0x800}}
    changes = [keys | {"at_s": driven.until(at_s).pmu("NORTH").set(**keys)} for at_s, keys in calls.items()]
    scripted = stepped(scenario | {"pmu": [TWO["pmu"][0] | {"changes": changes}, TWO["pmu"][1]]}, one_stream)
    driven.until(24), scripted.until(24)
    assert [tap.data for tap in driven.taps] == [tap.data for tap in scripted.taps]
    assert (0x800 & driven.frames().stat[-30:]).any()


def test_dropouts_begin_now_outlast_other_changes_and_can_be_ended(stepped):
    run = stepped()
    north = run.until(1.01).pmu("NORTH")
    north.dropout("frames", 1)
    run.until(3.01).pmu("NORTH").dropout("link", 100)
    run.until(4.01).pmu("NORTH").set(skew_ppm=1)
    run.until(5.01).pmu("NORTH").set(dropouts=[])
    run.until(5.99)
    assert_array_equal(run.frames().slots, np.r_[0:31, 61:91, 151:180])
    assert (np.array(run.taps[0].link_changes_ns) - run.start_ns) / 1e9 == pytest.approx(
        [3.01, 5.01], abs=1e-3
    )


def test_values_stick_at_a_frame_that_was_sent(stepped):
    run = stepped()
    run.until(0.51).pmu("NORTH").set(stuck=[{"start_s": 0, "duration_s": 9}])
    run.until(0.52).pmu("NORTH").set(volts=50)
    run.until(0.61).pmu("NORTH").set(volts=10)
    run.until(0.99)
    assert_array_equal(run.frames().first, np.repeat([100, 50], [16, 14]))


def test_a_clock_far_ahead_repeats_no_frame_at_a_change(stepped):
    run = stepped({"pmu": [{"station": "NORTH", "offset_us": 60_000}]})
    for time_s in np.arange(8.3, 8.9, 0.011):
        run.until(time_s).pmu("NORTH").set(ratio_error_percent=time_s)
    assert_array_equal(np.diff(run.frames().slots), 1)


def test_the_truth_has_a_row_for_each_frame_and_none_of_its_faults(stepped):
    faults = {"skew_ppm": 50, "loss_percent": 50, "stamp_faults": [{"start_s": 1, "seconds": 100}]}
    run = stepped({"every_pmu": QUIET, "pmu": [{"station": "NORTH", "volts": 100} | faults]})
    assert len(run.served.truth("NORTH")) <= 1
    at_s = run.until(31.01).set_frequency(60.5)
    truth, got = run.until(34.99).truth("NORTH"), run.frames()
    time_s = np.arange(1050) / 30
    assert_allclose(truth.time_s, time_s)
    assert_allclose(truth.VB, 100 * np.exp(2j * np.pi * (0.5 * np.maximum(time_s - at_s, 0) - 1 / 3)))
    assert_allclose(truth.clock_error_us, 50 * (time_s % 1), atol=1e-9)
    sent = truth.set_index("time_ns").loc[got.time_ns]
    assert_allclose(
        got.first, sent.V1 * np.exp(-2e-6j * np.pi * sent.frequency_hz * sent.clock_error_us), rtol=1e-6
    )


def test_a_pmu_on_a_grid_can_be_driven_too(stepped):
    run = stepped({"grid": "two_node", "every_pmu": QUIET, "pmu": [{"bus": 2}]})
    run.until(0.51).set_frequency(hz := run.frames().frequency_hz[0] - 0.5)
    with pytest.raises(hil.InputError, match="without a grid"):
        run.served.pmu("BUS_2").set(volts=1)
    assert_allclose(run.until(0.99).truth("BUS_2").V1, run.frames().first, rtol=1e-6)
    assert_array_equal(run.frames().frequency_hz[15:17], [hz + 0.5, hz])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda served: served.pmu("north"), "did you mean 'NORTH'"),
        (lambda served: served.truth("WEST"), "NORTH, SOUTH"),
        (
            lambda served: served.pmu("NORTH").set(volts=1, skew=3),
            "skew: unknown key; did you mean 'skew_ppm'",
        ),
        (lambda served: served.pmu("NORTH").set(volts=1, loss_percent=101), "loss_percent: should be less"),
        (lambda served: served.pmu("NORTH").set(), "at least one key"),
        (lambda served: served.pmu("NORTH").set(station="X"), "station: cannot change"),
        (lambda served: served.pmu("NORTH").set(rate=10), "one stream"),
        (lambda served: served.pmu("NORTH").dropout("gnss", 1), "'gps', 'frames' or 'link'"),
        (lambda served: served.pmu("NORTH").dropout("gps", -1), "duration_s"),
        (lambda served: served.set_frequency(float("nan")), "hz"),
        (lambda served: served.set_frequency(59, 0), "never gets there"),
    ],
)
def test_a_wrong_call_raises_and_changes_nothing(stepped, call, cause):
    run = stepped(one_stream=True)
    with pytest.raises(hil.InputError, match=cause):
        call(run.until(0.2))
    run.until(0.49)
    assert_array_equal(run.frames().first, np.full(15, 100))


def test_it_is_driven_while_a_client_reads_faster_than_real_time():
    with hil.serve(TWO, speed=50) as served, Listener(served.pmu("SOUTH").url) as client:
        client.read(10)
        at_s = served.pmu("SOUTH").set(volts=5)
        got = client.read(round(30 * at_s) + 10)
    truth = served.truth("SOUTH")[: len(got.time_ns)]
    assert_array_equal(got.time_ns, truth.time_ns)
    assert_array_equal(got.first, np.where(truth.time_s < at_s, 200, 5))
    with pytest.raises(hil.InputError, match="has ended"):
        served.set_frequency(59)


def test_at_max_a_slow_client_holds_the_others_back_and_nobody_loses_a_frame():
    scenario = TWO | {"rate": 240, "every_pmu": QUIET | {"delay_ms": 1500}}
    with (
        hil.serve(scenario, speed="max", duration_s=30) as served,
        Listener(served.urls[0]) as quick,
        Listener(served.urls[1], buffer_bytes=4096) as slow,
    ):
        quick.read(1)
        quick.socket.settimeout(0.2)
        with pytest.raises(TimeoutError):
            quick.read()
        assert served.time_s < 20
        at_s = served.pmu("SOUTH").set(volts=5)
        quick.socket.settimeout(60)
        for frames in range(0, 7201, 100):
            quick.read(frames), slow.read(frames)
        got = [quick.read(), slow.read()]
    for each, station in zip(got, ("NORTH", "SOUTH"), strict=True):
        assert_array_equal(each.time_ns, served.truth(station).time_ns)
    assert_array_equal(got[1].first, np.where(np.arange(7200) / 240 < at_s, 200, 5))


def test_at_max_a_stream_waits_for_its_client_at_the_start_and_after_a_cut():
    cut = {"dropouts": [{"kind": "link", "start_s": 2, "duration_s": 1}]}
    with hil.serve({"pmu": [{}, cut]}, speed="max", duration_s=5) as served:
        counts = [len(heard(url).time_ns) for url in served.urls]
        for _ in range(600):
            with suppress(
                ConnectionRefusedError, ConnectionResetError
            ):  # while the link is cut, or being cut
                counts.append(len(heard(served.urls[1]).time_ns))
                break
            time.sleep(0.05)
    assert counts == [150, 60, 60]


def test_at_max_a_client_that_asks_after_the_last_frame_has_left_loses_nothing():
    with (
        hil.serve({"pmu": [{"idcode": 5}]}, speed="max", duration_s=20) as served,
        Listener(*served.urls, buffer_bytes=4096) as client,
    ):
        while not served.server.outlets[0].closed:
            time.sleep(0.01)
        client.socket.sendall(encode(Command(5, CommandCode.SEND_CFG2)))
        assert len(client.read().time_ns) == 600


@pytest.mark.parametrize("keys", [{"channels": ["V1"]}, {"stat": 0x0400}])
@pytest.mark.parametrize("table", ["", "[concentrator]"])
def test_integers_stay_valid_while_stat_warns_of_a_change(tmp_path, keys, table):
    pmu = {"number_format": "integer", "changes": [{"at_s": 100} | keys]}
    (tmp_path / "change.toml").write_text(tomli_w.dumps({"duration_s": 120, "pmu": [pmu]}) + table)
    with hil.open_sources(tmp_path / "change.toml") as sources:
        frames = sources.table()
    assert_allclose(frames["V1_magnitude"], np.full(3600, 7200), rtol=0.01)
    assert (frames["stat"] & 0xC400 == 0x0400).sum() == 30 * (20 if "stat" in keys else 60)


def test_one_stream_has_one_rate_and_may_repeat_an_idcode():
    pmus = [{"idcode": 7, "rate": 60}, {"idcode": 7, "rate": 10}]
    with hil.serve({"pmu": pmus}, one_stream=True, speed="max", duration_s=1) as served:
        (url,) = served.urls
        got = heard(url)
    assert ([pmu.idcode for pmu in got.configurations[0].pmus], len(got.time_ns)) == ([7, 7], 30)
    assert "scenario's 30 frames" in served.describe().notes[0]


def test_the_commands_options(cli, tmp_path):
    (path := tmp_path / "two.toml").write_text("[[pmu]]\nvolts = 1\ncount = 2\n")
    done = cli("serve", path, "--one-stream", "--port", 0, "--duration", 0.01, "--json")
    assert len({pmu["source"] for pmu in json.loads(done.stdout)["pmus"]}) == 1
    for words, cause in (
        (["--speed", "fast"], "--speed is max"),
        (["--speed", "max", "--transport", "udp"], "TCP"),
    ):
        done = cli("serve", path, "--port", 0, *words)
        assert (done.exit_code, cause in done.stderr) == (2, True)
