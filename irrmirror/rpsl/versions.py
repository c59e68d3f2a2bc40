"""An object as one transaction left it, and a view of a whole source at one moment."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId, parse_key, upper
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject, clean, list_items
from irrmirror.rpsl.records import Record


@dataclass(frozen=True)
class Version:
    """An object as some transaction or snapshot left it."""

    source: str
    id: ObjectId
    obj: RpslObject
    sequence: int
    integrity: Integrity  # what is shown; the repository can lower it, so it gives no right
    is_doubtful: bool = False  # it came in unchecked, so RFC 2769 §5.3 applies to it

    @classmethod
    def of_record(cls, source: str, record: Record, sequence: int) -> "Version":
        """Return the version that a record makes, with the integrity that it states."""
        version = cls(source, record.id, record.obj, sequence, record.integrity)
        if record.span:
            vars(version)["span"] = record.span  # so that the key is not parsed again
        return version

    @cached_property
    def span(self) -> Span:
        """The addresses or AS numbers in the key. Only classes with a hierarchy have them."""
        _, span = parse_key(*self.id)
        assert span is not None
        return span

    @cached_property
    def certif(self) -> bytes:
        """A key-cert's armor, which every transaction of its holder calls for."""
        return self.obj.block("certif")

    def names(self, attribute: str) -> list["Name"]:
        """Return the names that an attribute lists, each with its repository."""
        return names(self.obj, attribute, self.source)

    def __str__(self) -> str:
        return f"{self.source}'s {self.id} (version {self.sequence})"


class View(Protocol):
    """One repository at one sequence number. Searches return their results in order of key."""

    @property
    def sequence(self) -> int: ...

    def get(self, object_id: ObjectId) -> Version | None: ...

    def covering(self, class_name: str, span: Span) -> list[Version]:
        """Return the exact matches and the less specifics."""

    def within(self, class_name: str, span: Span) -> Iterable[Version]:
        """Return the exact matches and the more specifics."""

    def referring(self, references: Collection[str], /) -> Iterable[Version]:
        """Return the objects that have any of these entries in the inverse index."""

    def of_class(self, class_name: str) -> Iterable[Version]: ...

    def last_active(self, maintainer: str) -> datetime | None:
        """Return the time of the last transaction that we know this maintainer to have allowed."""


class Name(NamedTuple):
    """A name and the repository in which it is to be looked up (RFC 2725 §9.6)."""

    source: str
    key: str

    @classmethod
    def parse(cls, reference: str, home: str) -> "Name":
        """Read `SOURCE::KEY`, or a bare key, which is then in the repository `home`."""
        source, _, key = upper(reference).rpartition("::")
        return cls(source or home, key)

    def __str__(self) -> str:
        return f"{self.source}::{self.key}"


def names(obj: RpslObject, attribute: str, home: str) -> list[Name]:
    """Return the names that an attribute lists, each once. Bare ones are in `home`."""
    raws = obj.raw.get(attribute)
    if raws is None:
        return []
    if len(raws) == 1 and len(raws[0]) < 100:
        return list(_names_in(raws[0], home))
    return list(dict.fromkeys(Name.parse(item, home) for item in obj.items(attribute)))


@lru_cache(maxsize=4096)  # the same maintainers come up in one object after another
def _names_in(raw: bytes, home: str) -> tuple[Name, ...]:
    return tuple(dict.fromkeys(Name.parse(item, home) for item in list_items(clean(raw))))
