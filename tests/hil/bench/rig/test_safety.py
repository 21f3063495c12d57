"""Outputs go off on every way out, and two runs never share a bench."""

import signal as signals
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hil.bench.rig import lock, open_rig
from hil.bench.rig.interruption import undisturbed
from hil.bench.rig.lock import BenchBusyError, locked
from hil.errors import BenchError, InputError
from hil.procedures.rig_tools.serve import serve_rig
from tests.hil.bench.rig.rigs import at_addresses, saved, shipped, signal

WINDOWS = sys.platform == "win32"

# A job in the background inherits ignored signals.
HEARING = """
import os, signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.platform == 'win32':  # where a signal that is sent would reach all who share the console
    def listen():
        while not (sent := [name for name in os.listdir() if name.startswith('SIG')]):
            time.sleep(0.02)
        signal.raise_signal(getattr(signal, sent[0]))
    threading.Thread(target=listen, daemon=True).start()
else:
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
"""
COMMAND = """
from hil.cli.main import main
sys.argv[1:] = ['qualify', 'rig.toml', '--tests', 'latency', '--rate', '30']
main()
"""
SCRIPT = """
from hil.bench.signal import Signal
from hil.bench.rig import open_rig
with open_rig('rig.toml') as bench:
    bench.source.play(Signal(60, 60, 70, 1, 600))
    while True:
        time.sleep(0.05)
"""
ENDINGS_ON_POSIX = [
    pytest.param("virtual-serial", COMMAND, "SIGTERM", 143, id="SIGTERM"),
    pytest.param("virtual-serial", SCRIPT, "SIGTERM", -15, id="SIGTERM in a script"),
    pytest.param("virtual-serial", SCRIPT, "SIGHUP", -1, id="SIGHUP in a script"),
]
ENDINGS_ON_WINDOWS = [
    pytest.param("virtual-serial", COMMAND, "SIGBREAK", 128 + 21, id="Ctrl-Break"),
    pytest.param("virtual-serial", SCRIPT, "SIGBREAK", 3, id="Ctrl-Break in a script"),  # C's own status
]


def switched_on(instruments):
    return [output.settings.on for each in instruments.values() for output in each.outputs.values()]


@pytest.mark.parametrize(
    ("rig", "program", "sent", "status"),
    [
        pytest.param("virtual", COMMAND, "SIGINT", 130, id="Ctrl-C"),
        *(ENDINGS_ON_WINDOWS if WINDOWS else ENDINGS_ON_POSIX),
    ],
)
def test_a_signal_switches_the_outputs_off_and_frees_the_bench(tmp_path, rig, program, sent, status):
    with serve_rig(rig) as served:
        (tmp_path / "rig.toml").write_text(served.rig_text())
        instruments, sources = served.simulation.instruments, served.simulation.addresses
        with subprocess.Popen([sys.executable, "-c", HEARING + program], cwd=tmp_path) as process:
            try:
                while not all(switched_on(instruments)):
                    assert process.poll() is None
                    time.sleep(0.02)
                with (
                    pytest.raises(BenchBusyError, match="in use by another run"),
                    open_rig(tmp_path / "rig.toml"),
                ):
                    pass
                if WINDOWS:
                    (tmp_path / sent).touch()
                else:
                    process.send_signal(getattr(signals, sent))
                assert process.wait(120) == status
            finally:
                process.kill()
        assert not any(switched_on(instruments))
        with locked(sources):
            pass
    if program == COMMAND:
        log = next(tmp_path.glob("campaign-*/exchanges.log")).read_text()
        assert log.rindex(" OFF\n") > log.rindex(" ON\n")


def test_an_error_in_the_callers_code_switches_off(instruments):
    with pytest.raises(ZeroDivisionError), open_rig("virtual") as bench:
        bench.source.play(signal())
        assert all(switched_on(instruments))
        raise ZeroDivisionError
    assert not any(switched_on(instruments))


def test_a_second_ctrl_c_waits_until_the_outputs_are_off():
    usual, finished = signals.signal(signals.SIGINT, signals.default_int_handler), []
    with pytest.raises(KeyboardInterrupt), undisturbed():
        signals.raise_signal(signals.SIGINT)
        finished.append(True)
    signals.signal(signals.SIGINT, usual)
    assert finished


@pytest.mark.parametrize("volts", [101.0, float("nan")])
def test_limits_are_checked_before_any_command(volts):
    with open_rig("virtual") as bench:
        before = bench.exchanges()
        with pytest.raises(InputError, match="above the safe limit"):
            bench.measure(signal(volts))
        assert bench.exchanges() == before


def test_nothing_is_configured_while_an_output_is_on():
    with open_rig("virtual") as bench:
        bench.source.play(signal())
        bench.source.play(signal(80))
    on = set()
    for line in bench.exchanges().splitlines():
        _, source, mark, header, *value = line.split()
        if mark == ">" and header in ("OUTP1", "OUTP2"):
            (on.add if value == ["ON"] else on.discard)((source, header))
        elif mark == ">" and not header.endswith("?") and value != ["EXT"]:  # which arms it
            assert not on & {(source, "OUTP1"), (source, "OUTP2")}, line
    assert not on


def test_a_template_whose_setup_switches_on_is_stopped(tmp_path, instruments):
    data = shipped("virtual-template")
    data["source"][0]["template"]["setup"].append("OUTP ON")
    with pytest.raises(BenchError, match="not OFF"), open_rig(saved(tmp_path, data)):
        pass
    assert not any(switched_on(instruments))


def test_the_lock_knows_an_instrument_by_any_name():
    with serve_rig("virtual") as served:
        source = {"gen1": served.simulation.addresses["gen1"]}
        alias = {"alias": source["gen1"].replace("TCPIP::127.0.0.1", "TCPIP0::localhost")}
        with locked(source), pytest.raises(BenchBusyError), locked(alias):
            pass
        with pytest.raises(InputError, match="the same instrument"), locked(source | alias):
            pass


def test_the_lock_holds_against_a_user_with_another_temporary_folder(tmp_path, monkeypatch):
    sources = {"gen": f"serial://{tmp_path}/port"}
    with locked(sources):
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        monkeypatch.chdir(tmp_path)  # on Windows, perhaps on another drive
        with pytest.raises(BenchBusyError), locked(sources):
            pass


def test_a_lock_can_be_waited_for_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_folder", lambda: tmp_path)
    sources = {"gen": f"serial://{tmp_path}/port"}
    holders, crowds = [], []

    def take_turns(_):
        for _ in range(5):
            with locked(sources, wait_s=120):
                holders.append(1)
                time.sleep(0.001)
                crowds.append(len(holders))
                holders.pop()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(take_turns, range(3)))
    assert crowds == [1] * 15
    assert {path.name for path in tmp_path.iterdir()} <= {"pmu-hil.lock"}


@pytest.mark.parametrize("command", [("rig", "check"), ("qualify", "--quick"), ("run", "--rig")])
def test_one_placeholder_stops_every_connection(cli, tmp_path, command):
    with socket.create_server(("127.0.0.1", 0)) as generator:
        generator.setblocking(False)
        address = f"TCPIP::127.0.0.1::{generator.getsockname()[1]}::SOCKET"
        rig = at_addresses(tmp_path, address, f"serial://{tmp_path}/change-me")
        outcome = cli(*command, rig, "--out", tmp_path / "out")
        assert outcome.exit_code == 2
        assert "pmu[1].address: CHANGE-ME is a placeholder" in outcome.stderr
        with pytest.raises(BlockingIOError):
            generator.accept()
