"""Things by source, in a node whose sources can change while it runs."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


class BySource(dict[str, T]):
    """A dictionary by source name that remembers the sources that have been removed.

    `in`, `get` and iteration do not show a removed source, but work under way can still index it.
    """

    def __init__(self, present: Mapping[str, T], earlier: "BySource[T] | None" = None) -> None:
        super().__init__(present)
        self._former: dict[str, T] = {} if earlier is None else earlier._former | earlier

    def __missing__(self, name: str) -> T:
        return self._former[name]
