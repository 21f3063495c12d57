import os
import socket
import sys
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from hil.client.background import BackgroundClient
from hil.client.client import Client
from hil.errors import BenchError, InputError
from hil.streams.reader import StreamReader
from pmu_emulator.c37118 import CommandCode, decode, encode
from pmu_emulator.device import Reconfigured
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.serving.transports import Serial, SpontaneousUdp, Tcp, TcpUdp, Udp
from pmu_emulator.timing import WallTime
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

PATIENT = "&timeout=60"


def read_until(client, enough):
    blocks = []
    wait_for(lambda: blocks.extend(client.read(0.02)) or enough(blocks))
    return blocks


def frames(count):
    return lambda blocks: sum(map(len, blocks)) >= count


def assert_unbroken(blocks):
    numbers = numbers_in(blocks)
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))


@contextmanager
def scripted_device(answer):
    """A TCP device that gives `answer(command code)` to each command; None hangs up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.02)
        heard, done = [], threading.Event()

        def converse(connection):
            while data := connection.recv(18):
                heard.append(decode(data)[0].code)
                if (reply := answer(heard[-1])) is None:
                    return
                connection.sendall(reply)

        def serve():
            while not done.is_set():
                try:
                    with listener.accept()[0] as connection:
                        converse(connection)
                except OSError:
                    continue

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}?id=7", heard
        finally:
            done.set()
            thread.join()


def complaint_about(url, **options):
    with Client([url], **options) as client, pytest.raises(BenchError) as caught:
        client.connect()
    assert "\n" not in str(caught.value)
    assert str(caught.value).startswith(url)
    return str(caught.value)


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
    assert codes == [5, 6, 2, 3, 1]  # CFG-2, CFG-3, data on, header, data off
    heard = [each for each in traffic if each.from_device]
    again = StreamReader().feed_chunks([each.data for each in heard], [each.time_ns for each in heard])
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


@pytest.mark.parametrize(("scheme", "kind"), [("tcp", socket.SOCK_STREAM), ("udp", socket.SOCK_DGRAM)])
def test_a_refused_connection_says_so(scheme, kind):
    with socket.socket(type=kind) as held:  # ours, and deaf to the client
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        if scheme == "udp":
            held.connect(("127.0.0.1", port))
        message = complaint_about(f"{scheme}://127.0.0.1:{port}?id=1&timeout=1")
    assert f"refused: nothing listens on {scheme.upper()} port {port}" in message


def test_a_wrong_idcode_is_suggested_when_the_device_ignores_us():
    notices = []
    with serve_in_background([CountingDevice()], on_notice=notices.append) as server:
        message = complaint_about(server.urls[0].replace("id=7", "id=8&timeout=0.5"))
        wait_for(lambda: notices)
    assert "asked as IDCODE 8" in message
    assert "wrong IDCODE; give the right one with id=N" in message
    assert "ignored a command for IDCODE 8" in notices[0]


def test_a_busy_local_port_says_so():
    with socket.socket(type=socket.SOCK_DGRAM) as held:
        held.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{held.getsockname()[1]}?mode=listen"
        with Client([url]) as client, pytest.raises(InputError, match=r"UDP port \d+ .* is busy"):
            client.connect()


def test_a_port_that_nobody_sends_to_is_called_silent():
    assert "silent: nothing came" in complaint_about(f"udp://127.0.0.1:{free_port()}?mode=listen&timeout=0.1")


def test_an_unknown_host_is_named(monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(BenchError, match=r"'pmu\.invalid' is unknown"):
        Client(["tcp://pmu.invalid:4712?id=1"])


def test_a_source_given_twice_is_refused():
    with pytest.raises(InputError, match="given 2 times"):
        Client(["tcp://127.0.0.1:4712?id=1"] * 2)
