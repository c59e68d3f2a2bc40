"""The repositories as one transaction may see them (RFC 2769 §7.3 step 7)."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, Protocol

from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject


@dataclass(frozen=True)
class Version:
    """An object as some transaction or snapshot left it."""

    source: str
    id: ObjectId
    obj: RpslObject
    sequence: int
    integrity: Integrity  # what is shown; the repository can lower it, so it gives no right
    is_doubtful: bool = False  # it came in unchecked, so RFC 2769 §5.3 applies to it

    @cached_property
    def span(self) -> Span:
        """Only for the classes that have a hierarchy of numbers."""
        _, span = parse_key(*self.id)
        assert span is not None
        return span

    @cached_property
    def certif(self) -> bytes:
        """A key-cert's armor, which every transaction of its holder calls for."""
        return self.obj.block("certif")

    def names(self, attribute: str) -> list["Name"]:
        return names(self.obj, attribute, self.source)

    def __str__(self) -> str:
        return f"{self.source}'s {self.id} (version {self.sequence})"


class View(Protocol):
    """One repository at one sequence number. Searches return their results in order of key."""

    @property
    def sequence(self) -> int: ...

    def get(self, object_id: ObjectId) -> Version | None: ...

    def covering(self, class_name: str, span: Span) -> list[Version]:
        """The exact matches and the less specifics."""

    def within(self, class_name: str, span: Span) -> Iterable[Version]:
        """The exact matches and the more specifics."""

    def referring(self, references: Collection[str], /) -> Iterable[Version]:
        """The objects that have any of these entries in the inverse index."""

    def of_class(self, class_name: str) -> Iterable[Version]: ...

    def last_active(self, maintainer: str) -> datetime | None:
        """The time of the last transaction that we know this maintainer to have allowed."""


class Name(NamedTuple):
    """A name and the repository in which it is to be looked up (RFC 2725 §9.6)."""

    source: str
    key: str

    @classmethod
    def parse(cls, reference: str, home: str) -> "Name":
        source, _, key = upper(reference).rpartition("::")
        return cls(source or home, key)

    def __str__(self) -> str:
        return f"{self.source}::{self.key}"


def names(obj: RpslObject, attribute: str, home: str) -> list[Name]:
    return list(dict.fromkeys(Name.parse(item, home) for item in obj.items(attribute)))


@dataclass(frozen=True)
class Past:
    source: str
    # The source itself, then the others from most to least preferred. None stands for a
    # repository that we cannot see, and occurs only in what `without_stand_ins` returns.
    views: Mapping[str, View | None]
    private_classes: Mapping[str, Collection[str]] = field(default_factory=dict)  # by repository
    # The repositories for which our snapshot stands in, as the number named is from before it.
    stand_ins: Collection[str] = ()
    # A repository that is still working out its dependencies sees all that it may depend on.
    is_draft: bool = False
    consulted: dict[str, None] = field(default_factory=dict)

    @property
    def own(self) -> View:
        view = self.views[self.source]
        assert view is not None
        return view

    @property
    def invisible(self) -> str:
        """Why a repository is not among the views, as the end of a sentence."""
        if self.is_draft:
            return "which this repository has no copy of, or does not list in depends_on"
        return "which no auth-dependency names"

    def is_private(self, source: str, class_name: str) -> bool:
        return class_name in self.private_classes.get(source, ())

    def without_stand_ins(self) -> "Past":
        views = {n: None if n in self.stand_ins else view for n, view in self.views.items()}
        return replace(self, views=views)

    def consult(self, name: str) -> View | None:
        """A visible repository, noting that the verdict now depends on it."""
        if name != self.source:
            self.consulted[name] = None
        return self.views[name]
