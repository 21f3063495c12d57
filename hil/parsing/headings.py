"""The words and the unit of a column's heading, and names that differ only in spelling."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

_BRACKETS = re.compile(r"[\[(（［]([^\[\]()（）［］]*)[\])）］]\s*$")
_WORD = re.compile(r"[^\W_]+\+?|°")
_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|(?<=[A-Z\d])(?=(?:Mag|Ang|Freq))")
_SEPARATORS = " _.:;,|/-!"


@lru_cache(maxsize=4096)  # every block of a table brings the same labels
def folded(name: str) -> str:
    """Equal for names that differ in letter case, Unicode form, spacing or a final full stop."""
    plain = unicodedata.normalize("NFKC", name).replace("\0", "").casefold()
    return " ".join(plain.split()).removesuffix(".")


def tidied(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").strip(" \t\r\n\0")


@dataclass(frozen=True)
class Heading:
    """`Bus 7_VA-Mag [kV]` has the words bus, 7, va and mag, and the unit kv."""

    text: str  # without the unit
    spans: tuple[tuple[int, int], ...]
    unit: str | None = None

    @staticmethod
    def parse(heading: str, units: Collection[str] = ()) -> "Heading":
        """A unit is whatever stands in final brackets, or a last word that is one of `units`."""
        whole = _parsed(heading)
        text, spans = whole.text, whole.spans
        if whole.unit is None and len(spans) > 1 and whole.words[-1] in units:
            last = len(spans) - (2 if len(spans) > 2 and whole.words[-2] == "in" else 1)
            return Heading(text[: spans[last][0]], spans[:last], whole.words[-1])
        return whole

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(folded(self.text[start:stop]) for start, stop in self.spans)

    def without(self, first: int, count: int = 1) -> str:
        """The text as written, less `count` words."""
        first %= len(self.spans)
        before = self.text[: self.spans[first][0]].rstrip(_SEPARATORS)
        after = self.text[self.spans[first + count - 1][1] :].strip(_SEPARATORS)
        return "_".join(part for part in (before, after) if part)


@lru_cache(maxsize=2**13)  # each of a fleet's headings is looked at a dozen times
def _parsed(heading: str) -> Heading:
    text = tidied(heading).lstrip("#% ")
    bracket = _BRACKETS.search(text)
    text = text[: bracket.start()] if bracket else text
    spans: list[tuple[int, int]] = []
    for word in _WORD.finditer(text):
        cuts = [word.start() + hump.start() for hump in _HUMP.finditer(word[0])]
        spans += zip([word.start(), *cuts], [*cuts, word.end()], strict=True)
    return Heading(text, tuple(spans), unit_of(bracket[1]) if bracket else None)


def unit_of(cell: str) -> str | None:
    """The unit in a bracket or in a row of units; None for a dash or nothing."""
    return re.sub(r"[\s\[\]()._-]", "", folded(cell)) or None
