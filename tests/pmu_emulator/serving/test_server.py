import re
import socket
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest

from pmu_emulator.c37118 import Command, CommandCode, Configuration, DataBlock, Header, decode, encode
from pmu_emulator.device import LinkDown
from pmu_emulator.serving.background import serve_in_background
from pmu_emulator.serving.errors import ServeError
from pmu_emulator.serving.lateness import Lateness
from pmu_emulator.serving.reactor import Reactor
from pmu_emulator.serving.server import Server
from pmu_emulator.serving.transports import Serial, SpontaneousUdp, Tcp, TcpUdp, Udp, transports_for
from pmu_emulator.timing import NS_PER_S, VirtualTime
from tests.pmu_emulator.serving.devices import (
    START_NS,
    BareClient,
    CountingDevice,
    configuration,
    free_port,
    wait_for,
)

STOP, START, HEADER, CFG1, CFG2, CFG3 = range(1, 7)
KINDS = [(Tcp(), socket.SOCK_STREAM), (Udp(), socket.SOCK_DGRAM)]


def numbers(client, count):
    found = []
    while len(found) < count:
        found += client.next_of(DataBlock).pmus[0].phasors[:, 0].real.astype(int).tolist()
    return found


def unbroken(found):
    return found == list(range(found[0], found[0] + len(found)))


@pytest.mark.parametrize(("transport", "kind"), KINDS)
def test_every_command_in_one_segment_is_obeyed_in_order(transport, kind):
    with (
        serve_in_background([CountingDevice()], [transport]) as server,
        BareClient(server.outlets[0].port, kind) as client,
    ):
        client.say(HEADER, CFG1, CommandCode.EXTENDED, 0x0F00, CFG2, CFG3, START)
        assert client.next() == Header(7, "a counting device")
        assert [client.next().level for _ in range(3)] == [1, 2, 3]
        assert unbroken(numbers(client, 5))
        client.say(STOP, HEADER)
        client.next_of(Header)
        due = server.outlets[0].frames
        wait_for(lambda: server.outlets[0].frames > due + 3)
        client.say(CFG2)
        assert isinstance(client.next(), Configuration)


def test_commands_survive_garbage_and_any_cutting():
    with serve_in_background([CountingDevice()]) as server, BareClient(server.outlets[0].port) as client:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        broken = encode(Command(7, HEADER))[:-1] + b"?"
        for byte in b"\xaa\x41\xff\xff rubbish" + broken + encode(Command(7, CFG2)):
            client.socket.send(bytes([byte]))
        assert client.next() == configuration()


def test_a_wrong_idcode_and_cfg3_to_a_2005_device_get_no_answer():
    old = CountingDevice(configuration(version=1))
    with serve_in_background([old]) as server, BareClient(server.outlets[0].port) as client:
        client.say(CFG2, START, idcode=8)
        client.say(CFG3, HEADER)
        assert isinstance(client.next(), Header)
        assert not any(peer.streaming for peer in server.outlets[0].peers.values())


def test_each_client_has_its_own_switch_and_closed_ones_are_forgotten():
    with serve_in_background([CountingDevice()]) as server:
        (outlet,) = server.outlets
        clients = [BareClient(outlet.port) for _ in range(20)]
        for client in clients:
            client.say(CFG2, START)
        clients[0].say(STOP)
        clients[1].socket.shutdown(socket.SHUT_WR)  # as `nc -N` does
        assert all(unbroken(numbers(client, 5)) for client in clients[1:])
        for client in clients:
            client.socket.close()
        wait_for(lambda: not outlet.peers)


def test_a_client_that_stops_reading_is_dropped_and_costs_the_others_nothing():
    wide, notices = configuration(rate=200, channels=["V"] * 400), []
    with serve_in_background([CountingDevice(wide)], on_notice=notices.append) as server:
        (outlet,) = server.outlets
        with BareClient(outlet.port, buffer_bytes=4096) as stalled, BareClient(outlet.port) as healthy:
            stalled.say(CFG2, START, *[CFG2] * 400)  # the answers fill its backlog the sooner
            healthy.say(CFG2, START)
            found = numbers(healthy, 1)
            while not notices:
                found += numbers(healthy, 1)
            assert unbroken(found + numbers(healthy, 10))
            assert (outlet.clients_dropped, len(outlet.peers)) == (1, 1)
    assert "stopped reading" in notices[0]


def test_a_client_that_falls_behind_and_catches_up_misses_nothing():
    with serve_in_background([CountingDevice(configuration(rate=200, channels=["V"] * 400))]) as server:
        (outlet,) = server.outlets
        with BareClient(outlet.port, buffer_bytes=8192) as client:
            client.say(CFG2, START)
            found = numbers(client, 1)
            (peer,) = outlet.peers.values()
            wait_for(lambda: peer.backlog)
            while peer.backlog:
                found += numbers(client, 1)
            assert unbroken(found + numbers(client, 80))


def test_a_cut_link_hangs_up_refuses_and_comes_back():
    device = CountingDevice()
    with serve_in_background([device], lookahead_s=0.05) as server:
        (outlet,) = server.outlets
        with BareClient(outlet.port) as client:
            client.say(CFG2, START)
            numbers(client, 1)
            server.server.call_soon(lambda: device.events.append(LinkDown(device.asked_until_ns, 2**62)))
            while client.next() is not None:
                pass
        with socket.socket() as refused, pytest.raises(ConnectionRefusedError):
            refused.connect(("127.0.0.1", outlet.port))
        server.server.call_soon(lambda: outlet.set_link(True))
        server.add(CountingDevice())  # returns once the serving thread has caught up
        with BareClient(outlet.port) as client:
            client.say(CFG2, START)
            assert unbroken(numbers(client, 3))


@pytest.fixture
def sends(monkeypatch):
    """Serves on virtual time, where each wait overshoots; gives each datagram's time and frame type."""
    timeline, sent = VirtualTime(START_NS), []
    monkeypatch.setattr(Reactor, "wait", lambda _, line, ns: line.sleep_until(ns + 300_000))
    monkeypatch.setattr(
        socket.socket, "sendto", lambda _, data, __: sent.append((timeline.now_ns(), data[1] >> 4))
    )

    def run(device, seconds, **options):
        with Server(timeline, **options) as server:
            server.add(device, SpontaneousUdp(port=free_port()))
            server.run(START_NS + seconds * NS_PER_S)
        return np.array(sent), server

    return run


def test_deadlines_are_absolute_so_sixty_frames_a_second_are_sixty(sends):
    sent, server = sends(CountingDevice(configuration(rate=60), start_ns=START_NS, count=3600), 60)
    late_ns = sent[sent[:, 1] == 0, 0] - (START_NS + np.arange(3600) * NS_PER_S // 60)
    assert 0 <= late_ns.min() <= late_ns.max() < 1_000_000
    assert (server.lateness.frames, server.lateness.share_within(1), server.lateness.share_within(0.2)) == (
        3600,
        1,
        0,
    )


def test_spontaneous_udp_leads_with_cfg2_repeats_it_and_is_mute_while_cut(sends):
    cut = LinkDown(START_NS + 5 * NS_PER_S, START_NS + 7 * NS_PER_S)
    sent, _ = sends(CountingDevice(start_ns=START_NS, events=[cut], count=400), 8)
    assert sent[0, 1] == 3
    assert np.rint((sent[sent[:, 1] == 3, 0] - START_NS) / NS_PER_S).tolist() == [0, 2, 4, 7]
    assert np.count_nonzero(sent[:, 1] == 0) == 300


def test_a_server_that_falls_behind_says_so_once_and_skips_nothing(sends):
    notices = []
    sent, _ = sends(CountingDevice(start_ns=START_NS - 3 * NS_PER_S, count=200), 1, on_notice=notices.append)
    assert np.count_nonzero(sent[:, 1] == 0) == 200
    assert [notice.partition(":")[0] for notice in notices] == ["frames are leaving 3.0 s late"]


def test_with_tcp_commands_only_data_goes_by_udp_and_only_while_the_connection_stands():
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.bind(("127.0.0.1", 0))
        datagrams.settimeout(60)
        with serve_in_background(
            [CountingDevice()], [TcpUdp(data_port=datagrams.getsockname()[1])]
        ) as server:
            (outlet,) = server.outlets
            with BareClient(outlet.port) as client:
                client.say(CFG2, START)
                config = client.next()
                blocks = [decode(datagrams.recv(65536), config)[0] for _ in range(5)]
                client.say(HEADER)
                assert isinstance(client.next(), Header)
            wait_for(lambda: not outlet.peers)
    assert unbroken([round(block.pmus[0].phasors.item().real) for block in blocks])


@pytest.mark.parametrize(
    "pieces",
    [
        [b"\xaa\x41\xff\xff" + bytes(60_000)] * 50,
        [encode(configuration(k, channels=[f"V{n}" for n in range(500)])) for k in range(30)],
    ],
    ids=["frames that never end", "configurations"],
)
def test_what_a_client_sends_costs_bounded_memory(pieces):
    with (
        serve_in_background([CountingDevice(count=0)]) as server,
        BareClient(server.outlets[0].port) as client,
    ):
        tracemalloc.start()
        for piece in pieces:
            client.socket.sendall(piece)
        client.say(HEADER, HEADER)
        assert isinstance(client.next(), Header)
        held_bytes = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held_bytes < 1 << 20


@pytest.mark.parametrize(("rate", "limit_bytes"), [(10, 256 * 1024), (50, 5 * 50 * (26 + 8 * 400))])
def test_a_client_is_dropped_at_256_kib_or_five_seconds_whichever_is_more(rate, limit_bytes):
    notices = []
    wide = CountingDevice(configuration(rate=rate, channels=["V"] * 400), count=0)
    with (
        serve_in_background([wide], on_notice=notices.append) as server,
        BareClient(server.outlets[0].port, buffer_bytes=4096) as stalled,
    ):
        stalled.say(*[CFG2] * 400)
        wait_for(lambda: notices)
    waiting_bytes = int(re.search(r"([\d,]+) bytes waiting", notices[0])[1].replace(",", ""))
    assert 0 <= waiting_bytes - limit_bytes < 8100  # one CFG-2


def test_an_idle_server_blocks(monkeypatch):
    polls, poll = [], Reactor.poll
    monkeypatch.setattr(Reactor, "poll", lambda self, timeout_s: polls.append(1) or poll(self, timeout_s))
    with serve_in_background([CountingDevice(count=0)]) as server:
        with BareClient(server.outlets[0].port) as client:
            client.say(CFG2, START)
            client.next()
        before, start = len(polls), time.monotonic()
        time.sleep(0.3)
        assert len(polls) - before < 10 + 10 * (time.monotonic() - start)


@pytest.mark.parametrize("make", [Tcp, Udp])
def test_a_busy_port_says_so_and_what_to_try(make):
    with Server() as server:
        port = server.add(CountingDevice(), make()).port
        with pytest.raises(ServeError, match=rf"port {port} on 127.0.0.1 is busy.*choose another port"):
            server.add(CountingDevice(), make(port=port))


@pytest.mark.parametrize(
    ("transport", "cause"),
    [
        (Tcp(port=70000), "no TCP port 70000"),
        (TcpUdp(data_port=0), "cannot go to port 0"),
        (Serial("unused", 9600), "too slow for this stream, which needs 17000"),  # 34 bytes, 50 a second
    ],
)
def test_impossible_transports_are_refused(transport, cause):
    with Server() as server, pytest.raises(ServeError, match=cause):
        server.add(CountingDevice(), transport)


def test_ports_are_consecutive_and_on_loopback():
    assert transports_for("tcp", 2) == [Tcp("127.0.0.1", 4712), Tcp("127.0.0.1", 4713)]
    assert transports_for("udp", 2, port=0) == [Udp(), Udp()]
    with pytest.raises(ServeError, match="do not fit"):
        transports_for("tcp", 2, port=65535)


def test_the_first_data_on_is_announced_once():
    started = []
    with Server() as server:
        outlet = server.add(CountingDevice(), on_start=lambda: started.append(server.stop()))
        with BareClient(outlet.port) as client:
            client.say(START, STOP, START)
            server.run()
    assert len(started) == 1


def test_a_devices_error_is_not_lost_in_the_background():
    device = CountingDevice()
    device.advance = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError), serve_in_background([device]) as server:
        wait_for(lambda: server.outlets[0].closed)
        with pytest.raises(ServeError, match="stopped"):
            server.add(CountingDevice())


@pytest.mark.skipif(sys.platform == "win32", reason="the limit is POSIX's")
def test_a_low_limit_on_open_files_is_raised_or_named():
    script = (
        "import resource as r; from pmu_emulator.serving.sockets import allow_sockets as allow\n"
        "r.setrlimit(r.RLIMIT_NOFILE, (64, 900)); allow(600)\n"
        "print(r.getrlimit(r.RLIMIT_NOFILE)[0]); allow(2000)"
    )
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert outcome.stdout.split() == ["900"]
    assert "2000 sockets are needed, but only 900 files" in outcome.stderr


def test_lateness_errs_on_the_late_side():
    lateness = Lateness()
    lateness.add(1_000_000, 98)
    lateness.add(5_000_001, 1)
    lateness.add(NS_PER_S, 1)
    assert lateness.share_within(5) == 0.98
    assert [lateness.percentile_ms(percent) for percent in (50, 99, 100)] == [1.05, 5.05, 1000]
