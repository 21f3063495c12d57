import os
import socket
import sys
import threading
import time
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from hil.errors import InputError
from hil.sources.client.background import BackgroundClient
from hil.sources.client.client import Client
from hil.sources.streams.fleet_block import split_all
from hil.sources.streams.reader import StreamReader
from pmu_emulator.c37118 import CommandCode, decode, encode
from pmu_emulator.device import Reconfigured
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.serving.transports import Serial, SpontaneousUdp, Tcp, TcpUdp, Udp
from pmu_emulator.timing import WallTime
from tests.hil.sources.client.reading import (
    PATIENT,
    assert_unbroken,
    frames,
    read_until,
    scripted_device,
)
from tests.pmu_emulator.serving.devices import (
    START_NS,
    CountingDevice,
    configuration,
    data_frames,
    free_port,
    numbers_in,
    wait_for,
    with_channels,
)


@pytest.mark.parametrize(
    "transport",
    [Tcp, Udp, lambda: TcpUdp(data_port=free_port()), lambda: SpontaneousUdp("127.0.0.1", free_port(), 0.1)],
    ids=["tcp", "udp", "tcp-udp", "spontaneous"],
)
def test_each_network_transport_delivers_every_frame(transport):
    with (
        serve_in_background([CountingDevice()], [transport()]) as server,
        Client([server.urls[0] + PATIENT]) as client,
    ):
        blocks = read_until(client, frames(15))
        (health,) = client.health()
    assert_unbroken(blocks)
    assert (health.lost_frames, health.bad_frames, health.undecoded_frames) == (0, 0, 0)
    assert [(station.name, station.rate) for station in client.stations] == [("ALPHA", 50)]
    assert all((block.arrival_ns > block.time_ns - 1_000_000).all() for block in blocks)


@contextmanager
def null_modem():
    """Two serial ports wired to each other."""
    import select

    (one, one_port), (other, other_port) = os.openpty(), os.openpty()
    os.set_blocking(one, False)
    os.set_blocking(other, False)
    done = threading.Event()

    def carry():
        while not done.is_set():
            for end in select.select([one, other], [], [], 0.02)[0]:
                with suppress(BlockingIOError):  # a wire does not wait for its reader
                    os.write(other if end == one else one, os.read(end, 7))  # in pieces, as from a UART

    thread = threading.Thread(target=carry, daemon=True)
    thread.start()
    try:
        yield os.ttyname(one_port), os.ttyname(other_port)
    finally:
        done.set()
        thread.join()
        for end in (one, one_port, other, other_port):
            os.close(end)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_a_serial_line_delivers_every_frame_and_is_turned_off_afterwards():
    threads = threading.active_count()
    with null_modem() as (device, host), serve_in_background([CountingDevice()], [Serial(device)]) as server:
        with Client([f"serial://{host}?baud=115200&id=7{PATIENT}"]) as client:
            assert_unbroken(read_until(client, frames(15)))
        assert client.health()[0].bad_frames == 0
        wait_for(lambda: not server.outlets[0].peers[device].streaming)
    assert threading.active_count() == threads


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_a_serial_adapter_that_is_unplugged_is_read_again_once_it_is_back(tmp_path):
    adapter, start_ns, blocks = tmp_path / "ttyUSB0", CountingDevice().start_ns, []
    with Client([f"serial://{adapter}?id=7&timeout=5"]) as client:
        for _ in range(2):
            with (
                null_modem() as (device, host),
                serve_in_background([CountingDevice(start_ns=start_ns)], [Serial(device)]),
            ):
                adapter.symlink_to(host)
                blocks += read_until(client, frames(5))
                adapter.unlink()
            blocks += read_until(client, lambda _: "still out" in "".join(client.notes))
    numbers = numbers_in(blocks)
    assert "interrupted 2 times" in client.notes[0]
    assert client.health()[0].lost_frames == numbers[-1] - numbers[0] + 1 - len(numbers)


def test_a_missing_serial_port_is_named(tmp_path):
    with (
        Client([f"serial://{tmp_path}/none?id=1"]) as client,
        pytest.raises(InputError, match="cannot be opened"),
    ):
        client.connect()


def test_many_sources_are_read_in_one_thread():
    devices = [CountingDevice(configuration(k, f"PMU{k}")) for k in range(1, 41)]
    with serve_in_background(devices) as server, Client([url + PATIENT for url in server.urls]) as client:
        threads = threading.active_count()
        blocks = read_until(client, lambda _: all(entry.data_frames >= 10 for entry in client.health()))
        assert threading.active_count() == threads
    for k in range(1, 41):
        assert_unbroken([block for block in blocks if block.station.name == f"PMU{k}"])


def test_it_reconnects_to_a_restarted_device_and_counts_the_gap():
    first = CountingDevice()
    with serve_in_background([first]) as server, Client([server.urls[0] + PATIENT]) as client:
        blocks = read_until(client, frames(3))
        (outlet,) = server.outlets
        server.remove(outlet)
        blocks += read_until(client, lambda _: "refused" in "".join(client.notes))
        server.add(CountingDevice(start_ns=first.start_ns), Tcp(port=outlet.port))
        blocks += read_until(client, lambda _: "once, and came back" in client.notes[0])
        numbers = numbers_in(blocks)
        assert client.health()[0].lost_frames == numbers[-1] - numbers[0] + 1 - len(numbers) > 0


def test_a_configuration_change_in_mid_stream_is_followed():
    timeline = WallTime(START_NS)
    device = CountingDevice(start_ns=START_NS)
    with (
        serve_in_background([device], timeline=timeline, lookahead_s=0.05) as server,
        Client([server.urls[0] + PATIENT]) as client,
    ):
        blocks = read_until(client, frames(1))
        wider = with_channels(configuration(), "VA", "VB", "VC")
        server.server.call_soon(lambda: device.events.append(Reconfigured(device.asked_until_ns, wider)))
        blocks += read_until(client, lambda new: new and len(new[-1].station.channels) == 3)
    assert_unbroken(blocks)
    assert client.health()[0].configuration_changes == 1


def test_the_raw_bytes_of_both_directions_are_handed_on():
    traffic = []
    with (
        serve_in_background([CountingDevice()]) as server,
        Client([server.urls[0] + PATIENT], on_traffic=traffic.append) as client,
    ):
        blocks = read_until(client, frames(5))
    codes = [decode(each.data)[0].code for each in traffic if not each.from_device]
    assert codes == [5, 6, 3, 2, 1]  # CFG-2, CFG-3, header, data on, data off
    heard = [each for each in traffic if each.from_device]
    again = split_all(
        StreamReader().feed_chunks([each.data for each in heard], [each.time_ns for each in heard])
    )
    assert np.array_equal(*(np.concatenate([b.arrival_ns for b in run]) for run in (again, blocks)))
    assert {each.device for each in traffic} == {("127.0.0.1", server.outlets[0].port)}


def test_the_background_client_reads_while_the_caller_is_busy():
    with (
        serve_in_background([CountingDevice()]) as server,
        BackgroundClient([server.urls[0] + PATIENT]) as client,
    ):
        assert client.stations[0].name == "ALPHA"
        wait_for(lambda: client.health()[0].data_frames > 10)
        assert_unbroken(client.take() + client.take())


def test_stop_ends_an_endless_stream():
    with serve_in_background([CountingDevice()]) as server, Client([server.urls[0] + PATIENT]) as client:
        blocks = []
        for block in client.stream():
            blocks.append(block)
            client.stop()
        assert_unbroken(blocks)


@pytest.mark.parametrize("at_cfg3", [b"", None], ids=["ignores it", "hangs up"])
def test_a_device_without_cfg3_or_header_is_read_by_its_cfg2(at_cfg3):
    replies = {
        CommandCode.SEND_CFG2: encode(configuration()),
        CommandCode.SEND_CFG3: at_cfg3,
        CommandCode.START: b"".join(data_frames(configuration(), range(20))),
    }
    with scripted_device(lambda code: replies.get(code, b"")) as (url, heard), Client([url]) as client:
        assert numbers_in(read_until(client, frames(20))) == list(range(20))
    assert heard.count(CommandCode.SEND_CFG3) == 1


def test_a_device_that_sends_no_configuration_is_read_with_a_stored_one():
    data = b"".join(data_frames(configuration(), range(20)))
    with (
        scripted_device(lambda code: data if code == CommandCode.START else b"") as (url, _),
        Client([url + "&timeout=2"], configurations=[configuration()]) as client,
    ):
        assert numbers_in(read_until(client, frames(20)))[:20] == list(range(20))


def test_spontaneous_udp_without_a_configuration_is_read_with_a_stored_one():
    port = free_port()
    with (
        Client([f"udp://127.0.0.1:{port}?mode=listen{PATIENT}"], configurations=[configuration()]) as client,
        socket.socket(type=socket.SOCK_DGRAM) as device,
    ):
        client.stop()
        client.read(0)  # opens the port, and waits for nothing
        for frame in data_frames(configuration(), range(20)):
            device.sendto(frame, ("127.0.0.1", port))
        assert numbers_in(read_until(client, frames(20))) == list(range(20))


def test_a_restarted_udp_device_is_turned_on_again():
    first = CountingDevice()
    with serve_in_background([first], [Udp()]) as server, Client([server.urls[0] + "&timeout=2"]) as client:
        client.connect()
        (outlet,) = server.outlets
        server.remove(outlet)
        restarted_ns = time.time_ns()
        server.add(CountingDevice(start_ns=first.start_ns), Udp(port=outlet.port))
        blocks = read_until(client, lambda new: new and new[-1].time_ns[-1] > restarted_ns + 500_000_000)
    numbers = numbers_in(blocks)
    assert client.health()[0].lost_frames == numbers[-1] - numbers[0] + 1 - len(numbers) > 0


def test_a_device_that_never_finishes_a_frame_costs_bounded_memory():
    first, last = data_frames(configuration(), range(2))
    replies = {
        CommandCode.SEND_CFG2: encode(configuration(version=1)),
        CommandCode.START: first + (b"\xaa\x01\xff\xff" + bytes(60_000)) * 300 + last,
    }
    with scripted_device(lambda code: replies.get(code, b"")) as (url, _), Client([url + PATIENT]) as client:
        tracemalloc.start()
        blocks = read_until(client, frames(2))
        most_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert numbers_in(blocks) == [0, 1]
    assert client.health()[0].skipped_bytes == 300 * 60_004
    assert most_bytes < 6 << 20  # of the 18 MB that came


@pytest.mark.parametrize("hung_up", [False, True])
def test_a_silent_or_closed_connection_is_waited_for_and_not_polled(monkeypatch, hung_up):
    with (
        serve_in_background([device := CountingDevice()], lookahead_s=0.02) as server,
        Client([server.urls[0] + PATIENT]) as client,
    ):
        client.connect()
        device.advance = lambda _: []
        if hung_up:
            server.remove(server.outlets[0])
        waits, wait, start_s = [], client._reactor.wait, time.monotonic()
        monkeypatch.setattr(client._reactor, "wait", lambda *when: waits.append(wait(*when)))
        client.read(0.4)
        assert len(waits) < 20 + 50 * (time.monotonic() - start_s)
