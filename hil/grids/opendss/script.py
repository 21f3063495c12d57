"""Builds the circuit of an OpenDSS script, without letting the script act on the computer.

OpenDSS never sees the user's text. Each line is parsed here; abbreviations, positions, variables and
redirects are resolved here; and only a command that builds or solves a circuit is written out again,
with full names and quoted values. Whatever only shows or saves results is passed over. The rest is refused,
because skipping it could give another grid.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.grids.opendss.engine import command, new_engine, vocabulary
from hil.grids.opendss.syntax import (
    Parameter,
    completed,
    file_from,
    found_from,
    lines_of,
    parameters_of,
    quoted,
)

MAX_LINES = 5_000_000  # with those of redirected files, as often as they are read
MAX_DEPTH = 30
_MAX_VALUE_LENGTH = 10_000_000  # variables that hold variables can double at each line


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_BARE_COMMANDS = _words(
    "clear calcvoltagebases allocateloads makebuslist reprocessbuses buildy init setloadandgenkv"
)
_ELEMENT_COMMANDS = _words("enable disable open close")
_OUTPUT_COMMANDS = _words("""
    save show plot dump help quit ? panel sample reset about get export fileedit formedit voltages currents
    powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals totalpowers classes
    userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames buscoords latlongcoords
    giscoords setbusxy interpolate rotate top vdiff nodediff nodelist summary di_plot comparecases
    yearlycurves visualize closedi addbusmarker clearbusmarkers uuids relcalc exportoverloads
    exportvviolations allpceatbus allpdeatbus comhelp""")
_CIRCUIT_OPTIONS = _words("""
    voltagebases defaultbasefrequency basefrequency frequency loadmult genmult loadmodel earthmodel year
    %growth controlmode maxcontroliter maxiterations algorithm allocationfactors cfactors numallociterations
    longlinecorrection""")
_REFUSED_OPTIONS = _words("type element class object circuit")
_REFUSED_CHOICES = {("cktmodel", "p"), ("allowduplicates", "y"), ("allowduplicates", "t")}
_LIBRARIES = _words("usermodel shaftmodel dynadll")
_LOGS = _words("debugtrace eventlog memorymapping")
_SWITCHES = _words("relay recloser fuse swtcontrol")  # the action of any other class may save a file
_DATA_FILES = _words("csvfile sngfile dblfile pqcsvfile")
_ARRAY_FILES = _words("file sngfile dblfile")
_VARIABLE = re.compile(r"(?<![^\s,=|\[(\"'{])@[^\s.,^|\])\"'}]+")


class _PlacedError(InputError):
    """It names its file and line already."""


def run_script(path: Path, reached: Callable[[str], None]) -> tuple[Any, list[str]]:
    """A new engine that holds the script's circuit, and notes on what was assumed.

    Raises:
        InputError: With the file and line that is faulty or refused.
    """
    script = _Script(path, reached)
    script.read(path.absolute())
    if not script.engine.Basic.NumCircuits():
        raise InputError(f"{path} defines no circuit; name the master file, which has `New Circuit`")
    if script.bases_pending:  # as `Save Circuit` leaves them
        command(script.engine, "calcvoltagebases")
    notes = [f"{path.name} asks for a time series or a study; its snapshot is used."]
    return script.engine, notes if script.left_snapshot else []


class _Script:
    def __init__(self, path: Path, reached: Callable[[str], None]) -> None:
        self.engine, self._reached = new_engine(), reached
        self.left_snapshot = self.bases_pending = False
        self._commands, self._options, self._properties = vocabulary()
        self._folder = path.parent
        self._variables: dict[str, str] = {}
        self._defined: set[tuple[str, str]] = set()
        self._active = ("", "")  # class and name
        self._depth = self._lines = 0

    def read(self, path: Path) -> None:
        self._folder, self._depth = path.parent, self._depth + 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"redirects go more than {MAX_DEPTH} deep; does {path.name} lead to itself?")
        for number, line in lines_of(path):
            self._lines += 1
            try:
                if self._lines > MAX_LINES:
                    raise InputError(f"the script runs to more than {MAX_LINES:,} lines")
                if parameters := parameters_of(line):
                    self._reached(f"{path}, line {number}")
                    self._run([(name, self._expanded(value)) for name, value in parameters])
            except _PlacedError:
                raise
            except (InputError, OSError, ValueError) as error:
                raise _PlacedError(f"{path}, line {number}: {error}") from None
        self._depth -= 1

    def _expanded(self, value: str) -> str:
        value = _VARIABLE.sub(lambda found: self._variables.get(found[0].lower(), found[0]), value)
        if len(value) > _MAX_VALUE_LENGTH:
            raise InputError("a value is too long")
        return value

    def _run(self, parameters: list[Parameter]) -> None:
        (target, word), *rest = parameters
        if target:  # Line.L1.length=2
            element, _, name = target.rpartition(".")
            self._active = self._element(element) if element else self._active
            self._edit("edit", [(name, word), *rest])
            return
        verb = completed(word, self._commands, "OpenDSS command")
        if verb in ("more", "m", "~"):
            self._edit("edit", rest)
        elif verb in ("set", "solve"):
            self._set(rest)
            if verb == "solve" and not self.left_snapshot:
                command(self.engine, "solve")
        elif verb in ("clear", "clearall"):
            self._defined.clear()
            command(self.engine, "clear")
        elif verb in _BARE_COMMANDS:
            self.bases_pending &= verb != "calcvoltagebases"
            command(self.engine, verb)
        elif verb == "var":
            self._variables |= {name.lower(): value for name, value in rest if name}
        elif verb not in _OUTPUT_COMMANDS:
            self._run_on(verb, rest[0][1] if rest else "", rest[1:])

    def _run_on(self, verb: str, subject: str, rest: list[Parameter]) -> None:
        values = " ".join(quoted(value) for _, value in rest)
        if verb in ("redirect", "compile"):
            folder = self._folder
            self.read(file_from(folder, subject, ".dss"))
            self._folder = folder if verb == "redirect" else self._folder
        elif verb == "cd":
            self._change_folder(subject)
        elif verb == "new" and subject.lower().startswith("circuit."):
            command(self.engine, f"new {quoted(subject)}")
            self._active = ("vsource", "source")
            self._defined = {each for each in self._defined if each[0] != "vsource"} | {self._active}
            self._edit("edit", rest)
        elif verb in ("new", "edit", "batchedit", "select"):
            self._active = self._element(subject)
            if verb == "new" and self._active in self._defined:
                verb = "edit"  # as OpenDSS does, with a warning
            elif verb == "new":
                self._defined.add(self._active)
            if verb != "select":
                self._edit(verb, rest)
        elif verb in _ELEMENT_COMMANDS:
            self._active = self._element(subject)
            command(self.engine, f"{verb} {quoted('.'.join(self._active))} {values}")
        elif verb == "setkvbase":
            named = " ".join(
                f"{'kvln' if name.lower() == 'kvln' else 'kvll'}={quoted(kv)}" for name, kv in rest
            )
            command(self.engine, f"setkvbase {quoted(subject)} {named}")
        else:
            raise InputError(
                f"the command {verb} is not run here; remove it, or use what OpenDSS's `Save Circuit` writes"
            )

    def _change_folder(self, name: str) -> None:
        """A folder of another computer leaves the script's own in force."""
        if (folder := found_from(self._folder, name)).is_dir():
            self._folder = folder

    def _element(self, text: str) -> tuple[str, str]:
        kind, dot, name = text.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active[0], text)
        if kind not in self._properties or not name:
            raise InputError(f"{text[:40]!r} is no OpenDSS element, such as Line.L1")
        return kind, name.lower()

    def _edit(self, verb: str, parameters: list[Parameter]) -> None:
        kind = self._active[0]
        if not kind:
            raise InputError("there is no element yet for this line to change")
        words = [verb, quoted(".".join(self._active))]
        for name, value in _named(parameters, self._properties[kind], f"property of a {kind}"):
            if name in _LIBRARIES:
                raise InputError(f"{name} would load a library, which a grid file may not do")
            if name == "action" and kind not in _SWITCHES:
                words += ["action=normalize"] if kind == "loadshape" and value[0] in "nN" else []
            elif name not in _LOGS:
                words.append(f"{name}={quoted(self._with_whole_path(name, value))}")
        if verb == "new" or len(words) > 2:
            command(self.engine, " ".join(words))

    def _with_whole_path(self, name: str, value: str) -> str:
        if name in _DATA_FILES:
            return str(file_from(self._folder, value))
        if "=" in value and (inner := parameters_of(value)) and inner[0][0].lower() in _ARRAY_FILES:
            inner[0] = inner[0][0], str(file_from(self._folder, inner[0][1]))
            return " ".join(f"{key}={quoted(text)}" for key, text in inner if key.isalpha())
        return value

    def _set(self, parameters: list[Parameter]) -> None:
        for name, value in _named(parameters, self._options, "OpenDSS option"):
            choice = value.strip().lower()[:1]
            self.bases_pending |= name == "voltagebases"
            if name in _CIRCUIT_OPTIONS:
                command(self.engine, f"set {name}={quoted(value)}")
            elif name == "datapath":
                self._change_folder(value)
            elif name == "mode":
                self.left_snapshot = choice != "s"
            elif name in _REFUSED_OPTIONS or (name, choice) in _REFUSED_CHOICES:
                raise InputError(f"the option {name}={value[:40]} is not supported")


def _named(parameters: list[Parameter], names: tuple[str, ...], what: str) -> list[Parameter]:
    """With full names. A value without one belongs to the name after the last."""
    position, named = -1, []
    for name, value in parameters:
        position = names.index(completed(name, names, what)) if name else position + 1
        if position == len(names):
            raise InputError(f"{value[:40]!r} belongs to no {what}")
        named.append((names[position], value))
    return named
