"""Takes back the random draws of frames that are made again, so that they come out as in a script."""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pmu_emulator.phasor_level.chance import Floats

Restore = Callable[[int], None]  # to the state after this many of a block's frames


class UndoLog:
    """What made each recent block of frames. Its owner says when a block can be forgotten."""

    def __init__(self) -> None:
        self._blocks: deque[tuple[Floats, Restore]] = deque()

    def note(self, time_s: Floats, restore: Restore) -> None:
        if len(time_s):
            self._blocks.append((time_s, restore))

    def forget(self, before_s: float) -> None:
        while self._blocks and self._blocks[0][0][-1] < before_s:
            self._blocks.popleft()

    def rewind(self, from_s: float) -> None:
        kept = []
        for time_s, restore in reversed(self._blocks):
            if (count := int(np.searchsorted(time_s, from_s))) < len(time_s):
                restore(count)
            if count:
                kept.append((time_s[:count], restore))
        self._blocks = deque(reversed(kept))


class Draws:
    """A row of random numbers for each frame, drawn in order."""

    def __init__(
        self, random: np.random.Generator, row: tuple[int, ...], undo: UndoLog | None, *, normal: bool = False
    ) -> None:
        self._random, self._row, self._undo = random, row, undo
        self._draw = random.standard_normal if normal else random.random

    def take(self, time_s: Floats) -> Floats:
        if self._undo:
            self._undo.note(time_s, partial(self._restore, self._random.bit_generator.state))
        return self._draw((len(time_s), *self._row))

    def _restore(self, state: Mapping[str, Any], count: int) -> None:
        self._random.bit_generator.state = state
        self._draw((count, *self._row))
