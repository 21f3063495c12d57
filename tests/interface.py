"""Everything that a user's program can name, a line each.

`python -m tests.interface` adds what is new to released_interface.txt. No line is ever taken out of it.
"""

import inspect
from importlib import import_module
from pathlib import Path

import typer

from hil.cli.main import app

PUBLIC_MODULES = ("hil", "estimator", "pmu_emulator.c37118")
FOR_THE_COMMAND_LINE = ("progress", "watch", "keep_bytes", "mapper", "late_rows", "share_read")
RELEASED = Path(__file__).with_name("released_interface.txt")


def _arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return
    for position, parameter in enumerate(parameters):
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({position}: {parameter.name})"
        elif parameter.kind == parameter.KEYWORD_ONLY and parameter.name not in FOR_THE_COMMAND_LINE:
            yield f"{name}({parameter.name}=)"


def _python_names():
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isfunction(value) or (inspect.isclass(value) and not hasattr(value, "__members__")):
                yield from _arguments(path, value)


def _command_words(path, command):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name in command.list_commands(None) if hasattr(command, "list_commands") else ():
        yield from _command_words(f"{path} {name}", command.get_command(None, name))


def present():
    return {*_python_names(), *_command_words("pmu-hil", typer.main.get_command(app))}


def released():
    return set(RELEASED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | present())), encoding="utf-8")
