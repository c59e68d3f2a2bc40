"""How far an object can be trusted (RFC 2769 §5.3)."""

from enum import StrEnum

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject

PROTECTED = "# protected"  # a comment on the attribute


class Integrity(StrEnum):
    """The levels of integrity, from the least trusted to the most."""

    AUTH_FAILED = "auth-failed"
    LEGACY = "legacy"
    NO_AUTH = "no-auth"
    AUTHORIZED = "authorized"


_RANK = {integrity: rank for rank, integrity in enumerate(Integrity)}
_HIGHEST = Integrity.AUTHORIZED


def rank(integrity: Integrity) -> int:
    """Return a number that is higher for a more trusted level."""
    return _RANK[integrity]


def lowest(*integrities: Integrity) -> Integrity:
    """Return the least trusted of these levels, or `authorized` if there are none."""
    least = _HIGHEST
    for integrity in integrities:  # for two or three, this is much quicker than `min`
        if _RANK[integrity] < _RANK[least]:
            least = integrity
    return least


def parse_integrity(text: str) -> Integrity:
    try:
        return Integrity(text.lower())
    except ValueError:
        raise RpslError(f"{quoted(text)} is not one of {', '.join(Integrity)}") from None


def claimed_integrity(values: list[str]) -> Integrity:
    """Return the lowest level that `integrity` attributes claim. An unknown one is `no-auth`."""
    known = (value.lower() for value in values)
    return lowest(*(Integrity(value) if value in _RANK else Integrity.NO_AUTH for value in known))


def is_noted_protected(obj: RpslObject) -> bool:
    """Whether a snapshot says of a lowered object that it was checked, and is not doubtful."""
    return any(raw.rstrip().endswith(PROTECTED.encode()) for raw in obj.raw.get("integrity", ()))
