"""What runs in OpenDSS's own process; process.py has the other side."""

import contextlib
import os
import pickle
import signal
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.grids.opendss.reader import read_circuit
from hil.grids.opendss.solver import OpenDssSolver


def serve() -> None:
    """Until the standard input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever OpenDSS prints must not get among the answers
    os.chdir(Path.cwd().anchor)  # Windows cannot remove a folder that a process is in
    solvers: dict[str, OpenDssSolver] = {}

    def tell(kind: str, content: Any) -> None:
        answers.write(pickle.dumps((kind, content)))
        answers.flush()

    while requests.peek(1):
        released, (verb, key, *arguments) = pickle.load(requests)
        for each in released:
            solvers.pop(each, None)
        try:
            if verb == "solve":
                tell("result", solvers[key].solve(*arguments))
                continue
            folder, path, name = arguments
            with contextlib.chdir(folder):
                grid, admittance_pu, solvers[key] = read_circuit(
                    path, name, lambda place: tell("place", place)
                )
            tell("result", (grid, admittance_pu))
        except InputError as error:
            tell("error", str(error))
        except Exception as error:  # else it would pass for a crash
            tell("error", f"OpenDSS cannot be used on this grid: {error!r}")
