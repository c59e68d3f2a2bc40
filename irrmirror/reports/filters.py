"""What a set stands for, why a prefix is in it, and how that has changed."""

from irrmirror.reports.base import ClassName, Report, Time
from irrmirror.reports.rpki import Validity
from irrmirror.rpsl.integrity import Integrity


class Step(Report):
    """One object in a chain from a set to a prefix. An AS number in a set's place has no source."""

    source: str | None
    class_name: ClassName
    key: str
    integrity: Integrity
    listed_as: str | None  # in the set before it
    rpki: Validity | None = None


class ShadowedSet(Report):
    """A set that does not count, because a preferred source has one of the same name."""

    key: str
    source: str
    members: int
    hidden_by: str
    hidden_by_members: int


class IgnoredMember(Report):
    """A member that cannot be read, or that its class of set may not have."""

    set: str
    source: str
    member: str


class Omissions(Report):
    """What an expansion has had to leave out."""

    missing: list[str]
    shadowed: list[ShadowedSet]
    ignored: list[IgnoredMember]


class Expansion(Omissions):
    """A set's AS numbers and prefixes, as of these sequence numbers."""

    set: Step
    sequences: dict[str, int]
    as_numbers: list[str]
    prefixes: list[str]


class Ways(Omissions):
    """The chains that let a prefix into a set, and those that the RPKI has `hidden`."""

    set: Step
    prefix: str
    ways: list[list[Step]]
    hidden: list[list[Step]]


class PrefixChange(Report):
    """The transaction after which a prefix stayed in a filter, or out of it.

    Unless it is `authenticated`, the maintainers are only the objects' `mnt-by`.
    """

    prefix: str
    source: str
    sequence: int
    time: Time
    objects: list[str]
    maintainers: list[str]
    authenticated: bool


class FilterDiff(Report):
    """The prefixes that have entered and left a filter."""

    entered: list[PrefixChange]
    left: list[PrefixChange]
    from_start_of_history: bool = False
