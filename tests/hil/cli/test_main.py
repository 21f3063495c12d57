import errno
import signal
import sys
import tomllib
from pathlib import Path

import pytest

from hil.cli.main import COMMANDS, main
from hil.errors import BenchError, InputError

OUT_OF_MEMORY = "error: out of memory; close other programs, or use fewer PMUs, fewer --jobs or less data"


@pytest.fixture
def status_of(monkeypatch):
    """Runs the installed command's own entry point."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pmu-hil", *arguments])
        monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code

    caught = ("SIGTERM", "SIGHUP", "SIGBREAK")
    before = {each: signal.getsignal(each) for each in signal.Signals if each.name in caught}
    yield run
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(
    ("error", "status", "last_line"),
    [
        (InputError("a typo\nin two lines"), 2, "error: a typo in two lines"),
        (BenchError("a cut \x1b cable"), 3, r"error: a cut \x1b cable"),
        (MemoryError(), 3, OUT_OF_MEMORY),
        (ImportError("libm.so: failed to map segment from shared object"), 3, OUT_OF_MEMORY),
        (OSError(errno.ENOSPC, "No space"), 3, "error: the disk is full; make room, and run it again"),
        (ZeroDivisionError(), 3, "error: pmu-hil itself failed; please report the lines above"),
    ],
)
def test_no_error_ends_like_a_verdict(status_of, monkeypatch, capsys, error, status, last_line):
    def fail(*_):
        raise error

    monkeypatch.setattr("hil.scenario.load_scenario", fail)
    assert status_of("run", "--json") == status
    printed = capsys.readouterr()
    assert (printed.out, printed.err.splitlines()[-1]) == ("", last_line)
    assert ("Traceback" in printed.err) == isinstance(error, ZeroDivisionError)


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGHUP")
@pytest.mark.parametrize(("handler", "status"), [(signal.SIG_DFL, 129), (signal.SIG_IGN, 2)])
def test_a_hang_up_unwinds_the_command_except_under_nohup(status_of, monkeypatch, handler, status):
    def hang_up(*_):
        signal.raise_signal(signal.SIGHUP)
        raise InputError("still running")

    signal.signal(signal.SIGHUP, handler)
    monkeypatch.setattr("hil.scenario.load_scenario", hang_up)
    assert status_of("run") == status


def test_the_version_is_the_projects(status_of, capsys):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text(encoding="utf-8"))
    assert status_of("--version") == 0
    release, digest = capsys.readouterr().out.strip().split("+")
    assert (release, len(digest)) == (f"pmu-hil {project['project']['version']}", 10)


def test_an_unknown_command_is_bad_usage(status_of):
    assert status_of("rnu") == 2


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    outcome = cli(command, "--help")
    assert (outcome.exit_code, "Usage:" in outcome.stdout) == (0, True)
