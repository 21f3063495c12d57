"""How a source gets the stateless part of its work done: here, or by other processes."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Mapper(Protocol):
    """Like the builtin `map`, which is one. It may take items ahead. They and the function must pickle."""

    def __call__(
        self, function: Callable[[Item], Outcome], items: Iterable[Item], /
    ) -> Iterator[Outcome]: ...
