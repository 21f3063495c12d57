"""Says once what holds for many files."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_FIGURE = re.compile(r"\d[\d,.:T-]*")
_AFTER_A_NAME = re.compile(r":? ")


def said_once(notes: Iterable[str], paths: Sequence[Path]) -> list[str]:
    """Notes that begin with different files' names, and differ in nothing else but figures, become one."""
    names = {*map(str, paths), *(path.name for path in paths)}
    alike: dict[str, dict[str, list[str]]] = {}  # by wording: each file's own words
    for note in dict.fromkeys(notes):
        ends = (match.start() for match in _AFTER_A_NAME.finditer(note))
        name = next((note[:end] for end in ends if note[:end] in names), "")
        words = note[len(name) :]
        alike.setdefault(_FIGURE.sub("", words) if name else note, {}).setdefault(name, []).append(words)
    said = []
    for files in alike.values():
        (name, own), *others = files.items()
        more = f"{len(others):,} more file{'s' * (len(others) > 1)}"
        if not others:
            said += [name + words for words in own]
        elif own[0].startswith(":") and all(words == own for _, words in others):
            said += [f"{name} and {more}{words}" for words in own]
        else:
            said += [name + words for words in own]
            said[-1] += f" The like holds for {more}."
    return said
