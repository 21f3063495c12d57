"""An OpenDSS engine for each circuit, in the process that process.py starts."""

import weakref
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from estimator.linear_model import Phasors
from hil.errors import InputError

_IDLE: list[Any] = []  # OpenDSSDirect.py never frees a context, which is 2 MB or more
_LASTING_OPTIONS = "defaultbasefrequency=60 earthmodel=deri numallociterations=2"  # `clear` keeps these


def new_engine() -> Any:
    """An empty OpenDSSDirect.py context."""
    import opendssdirect

    with suppress(IndexError):
        engine = _IDLE.pop()
        command(engine, f"set {_LASTING_OPTIONS}")
        command(engine, "clear")
        return engine
    opendssdirect.Basic.AllowChangeDir(False)  # else a new context moves the process to another folder
    return opendssdirect.NewContext()


def reuse_after(owner: object, engine: Any) -> None:
    """Once its owner is gone, the engine, which must hold a circuit, serves another grid."""
    weakref.finalize(owner, _IDLE.append, engine)


def command(engine: Any, text: str) -> None:
    """Raises InputError with OpenDSS's own words."""
    try:
        engine.Text.Command(text)
    except engine.DSSException as error:
        raise InputError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())[:200]}") from None


def as_phasors(pairs: Any) -> Phasors:
    """From OpenDSS's real and imaginary parts in turn."""
    return np.array(pairs, float).view(np.complex128)


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Commands, options and each class's properties, in the order that settles an abbreviation."""
    engine = new_engine()
    words = engine.Executive
    commands = tuple(words.Command(at + 1).lower() for at in range(words.NumCommands()))
    options = tuple(words.Option(at + 1).lower() for at in range(words.NumOptions()))
    command(engine, "new circuit.empty")
    properties = {}
    for kind in engine.Basic.Classes():
        with suppress(InputError):  # a control objects to having nothing to control
            command(engine, f"new {kind}.empty")
        properties[kind.lower()] = tuple(name.lower() for name in engine.Element.AllPropertyNames())
    return commands, options, properties
