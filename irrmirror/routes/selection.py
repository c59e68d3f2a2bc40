"""Which routes a query sees. Every rule that hides a route from a query ends up here."""

from enum import IntFlag
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from irrmirror.routes.keys import Array
from irrmirror.rpsl.integrity import Integrity, rank

ROAS = ""  # the source of the rows that stand for ROAs; no real source can have this name
INTEGRITIES = tuple(Integrity)


class State(IntFlag):
    """A row's RPKI state (RFC 6811 §2). Each is one bit, so that a mask can admit several."""

    REMOVED = 0  # no mask admits it
    VALID = 1
    INVALID = 2
    NOT_FOUND = 4
    ANY = VALID | INVALID | NOT_FOUND


class Selection(NamedTuple):
    """The sources and integrities that a query sees, and where it does not see invalid routes."""

    sources: tuple[str, ...]
    integrities: tuple[Integrity, ...]
    hides_invalid_in: tuple[str, ...] = ()


def kind_of(source_number: int, integrity: Integrity) -> int:
    """Return a row's *kind*: one small number for its source and its integrity."""
    return source_number * len(INTEGRITIES) + rank(integrity)


@lru_cache(maxsize=256)
def admitted_states(selection: Selection, sources: tuple[str, ...]) -> Array:
    """Return, for each kind of row, the states in which the selection admits it.

    `sources` has a table's sources in the order of their numbers.
    """
    admitted = np.zeros(len(sources) * len(INTEGRITIES), np.uint8)
    for number, source in enumerate(sources):
        if source not in selection.sources:
            continue
        states = State.ANY
        if source in selection.hides_invalid_in:
            states = State.VALID | State.NOT_FOUND
        for integrity in selection.integrities:
            admitted[kind_of(number, integrity)] = states
    return admitted
