"""Status words, digital words and yes-or-no columns, however a table writes them."""

import re

import numpy as np
from numpy.typing import NDArray

from hil.parsing.headings import folded
from hil.parsing.table import Column, Rows, quoted
from hil.sources.tables.columns.roles import Role

NO_FLAG = ("", "nan", "n/a", "ok", "good", "valid", "normal")
# A spreadsheet drops the leading zeros; as decimals, 2000, 2030 and the like make no likely status.
_BARE_HEX = re.compile(r"0[0-9a-f]{3}|0[0-9a-f]{7}|[2468]0[0-3]0|(?=.*[a-f])[0-9a-f]{4}")
_YES = ("1", "1.0", "true", "yes", "y", "on", "ok", "good", "valid", "locked")
_NO = ("0", "0.0", "false", "no", "n", "off", "bad", "invalid", "unlocked", "", "nan")
_NO_MARK = ("", "0", "0.0", "0,0", "false", "falso", "falsch", "no", "n", "nan", "null", "n/a", "-")
_STAT_IF_NO = {"locked": 0x2000, "valid": 0x8000}
# Above the device's own word, openPDC keeps flags that hold for any protocol: GSF's CommonStatusFlags.
_STAT_OF_GPA_BIT = {16: 0x4000, 17: 0x1000, 18: 0x2000, 19: 0x8000, 21: 0x0200}
_LARGEST_GPA_WORD = 2**32 - 1


class WordReader:
    def __init__(self) -> None:
        self._hexadecimal: set[Column] = set()
        self._decimal: dict[Column, str] = {}  # a word of each that would be another in hexadecimal

    @property
    def notes(self) -> list[str]:
        return ["the status words were read as hexadecimal"] if self._hexadecimal else []

    def words(self, rows: Rows, role: Role) -> NDArray[np.uint16]:
        """For a column `locked` or `valid`, the STAT bits that say the same."""
        codes, cells = rows.labels(role.column)
        try:
            return np.array(self.parsed(cells, role), np.uint16)[codes]
        except WordError as error:
            raise rows.error(int(np.argmax(codes == error.code)), role.column, str(error)) from None

    def parsed(self, cells: list[str], role: Role) -> list[int]:
        texts = [folded(cell) for cell in cells]
        if role.part == "missing":
            return [text not in _NO_MARK for text in texts]
        if role.part in _STAT_IF_NO:
            words = [0 if text in _YES else _STAT_IF_NO[role.part] if text in _NO else -1 for text in texts]
            most, expected = 0xFFFF, "1 or 0, true or false"
        else:
            is_hex = self._is_hexadecimal(texts, role)
            words = [_word(text, is_hex) for text in texts]
            if role.part == "stat":
                words = list(map(_without_common_flags, words))
            most = 0xFF if role.part == "time_quality" else 0xFFFF
            expected = f"a status word from 0 to {most}; mend or rename the column, or give --columns"
        for code, word in enumerate(words):
            if not 0 <= word <= most:
                raise WordError(code, f"{quoted(cells[code])} is not {expected}")
        return words

    def _is_hexadecimal(self, texts: list[str], role: Role) -> bool:
        column = role.column
        if role.word_format is not None:
            return role.word_format == "hex"
        telling = next((code for code, text in enumerate(texts) if _BARE_HEX.fullmatch(text)), None)
        if telling is not None and column in self._decimal:
            cause = f"{quoted(texts[telling].upper())} is hexadecimal, but {self._decimal[column]} above it"
            advice = "end the heading in hex, or give stat_format in --columns"
            raise WordError(telling, f"{cause} was read as decimal; {advice}")
        if telling is not None or role.unit == "hex":
            self._hexadecimal.add(column)
        elif column not in self._hexadecimal and (
            large := [t for t in texts if t.isdecimal() and int(t) > 9]
        ):
            self._decimal[column] = large[0]
        return column in self._hexadecimal


class WordError(ValueError):
    def __init__(self, code: int, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def _word(text: str, hexadecimal: bool) -> int:
    if text in NO_FLAG:
        return 0
    try:
        if hexadecimal or text.startswith("0x"):
            return int(text, 16)
        value = float(re.sub(r"(?<=\d)[., ](?=(?!000)\d{3}$)", "", text).replace(",", "."))
    except ValueError:
        return -1
    return int(value) if value.is_integer() else -1


def _without_common_flags(word: int) -> int:
    if not 0 <= word <= _LARGEST_GPA_WORD:
        return word
    return word & 0xFFFF | sum(stat for bit, stat in _STAT_OF_GPA_BIT.items() if word >> bit & 1)
