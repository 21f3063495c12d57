"""OpenDSS in a process of its own, since some scripts crash it. All grids share that process.

A request and its answer are pickled over the process's standard streams. While it reads a script, it also
tells each line's place before running it, so that a crash can be put down to that line.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimator.linear_model import LinearModel, Phasors
from hil.errors import InputError
from hil.grids.grid import Grid

_START = "import sys; sys.path[:] = sys.argv[1:]; from hil.grids.opendss.worker import serve; serve()"


class _CrashError(InputError):
    pass


class _OpenDssProcess:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """A forked process must start its own."""
        self.lock = threading.RLock()  # a built-in grid is shared by all who name it
        self.held: set[str] = set()  # the keys of its circuits
        self.released: list[str] = []
        self._child: subprocess.Popen[bytes] | None = None

    def ask(self, place: str, *request: Any) -> Any:
        """Raises InputError as the request does; or with the last place, if OpenDSS crashes."""
        if self._child is None:
            paths = [os.path.abspath(each) for each in sys.path]
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        assert self._child.stdin
        assert self._child.stdout
        released = [self.released.pop() for _ in range(len(self.released))]
        self.held.difference_update(released)
        try:
            pickle.dump((released, request), self._child.stdin)
            self._child.stdin.flush()
            while (answer := pickle.load(self._child.stdout))[0] == "place":
                place = answer[1]
        except (EOFError, OSError, pickle.UnpicklingError):
            self.stop()
            raise _CrashError(
                f"{place}: OpenDSS crashed here; is a count such as npts or nconds missing, or too late?"
            ) from None
        except BaseException:  # as after Ctrl-C: the next answer would be this request's
            self.stop()
            raise
        if answer[0] == "error":
            raise InputError(answer[1])
        return answer[1]

    def stop(self) -> None:
        if child := self._child:
            self._child, self.held = None, set()
            child.kill()
            with suppress(OSError), child:  # closes the pipes, and waits
                pass


_PROCESS = _OpenDssProcess()
atexit.register(_PROCESS.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PROCESS.forget)


def read_opendss(path: Path, name: str) -> Grid:
    """The grid of a script, with its regulators and capacitors where its controls leave them.

    Raises:
        InputError: The script is faulty or refused, or its circuit cannot be solved or modelled.
    """
    solver = RemoteSolver(path, name)
    return replace(solver.read(), solver=solver)


class RemoteSolver:
    """After a crash, or in another process, it reads its script again."""

    def __init__(self, path: Path, name: str) -> None:
        self._script, self._key = (os.getcwd(), path, name), ""
        self._admittance_pu: Any = None  # of the terminals, without the limit on switches

    def read(self) -> Grid:
        with _PROCESS.lock:
            self._key, place = uuid.uuid4().hex, str(self._script[1])
            try:
                grid, self._admittance_pu = _PROCESS.ask(place, "read", self._key, *self._script)
            except _CrashError:  # an earlier script may have done the damage
                grid, self._admittance_pu = _PROCESS.ask(place, "read", self._key, *self._script)
            _PROCESS.held.add(self._key)
        weakref.finalize(self, _PROCESS.released.append, self._key)
        assert isinstance(grid, Grid)
        return grid

    def solve(self, model: LinearModel, load_mva: Phasors) -> Phasors:
        path = self._script[1]
        with _PROCESS.lock:
            if self._key not in _PROCESS.held:
                now = self.read().voltage_pu
                if now.shape != model.voltage_pu.shape or not np.allclose(now, model.voltage_pu):
                    self._key = ""
                    raise InputError(f"{path} has changed since it was loaded; load it again")
            return np.asarray(_PROCESS.ask(f"{path}, with other loads", "solve", self._key, load_mva))

    def terminal_currents_pu(self, model: LinearModel, node_voltage_pu: Phasors) -> Phasors:
        branches = model.network.branches
        assert branches is not None
        return np.asarray((self._admittance_pu @ node_voltage_pu[:, branches.node_of_terminal].T).T)
