"""What a query sees: which sources, as of when, and from which integrity up."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Self

from irrmirror.errors import quoted
from irrmirror.query.errors import QueryError
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity, rank
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.times import parse_moment
from irrmirror.settings import PSEUDO_SOURCE, Settings

BEFORE_ALL = -1  # where a source stood before it began

_AGO = re.compile(r"([0-9]{1,5})([smhdw])")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_POSITION = re.compile(r"(?:([A-Za-z][\w-]*):)?([0-9]{1,20})", re.ASCII)


@dataclass(frozen=True)
class Scope:
    """The choices that decide which objects a query sees."""

    settings: Settings = field(repr=False)
    selected: tuple[str, ...]  # sources and aliases, the preferred first
    min_integrity: Integrity = Integrity.AUTH_FAILED
    pinned: Mapping[str, int] = field(default_factory=dict)  # the other sources are at the present
    shows_invalid: bool = False  # routes that the RPKI rejects; as objects, and never in filters
    is_usual: bool = False  # the operator has chosen the sources, and not the client

    @classmethod
    def of(
        cls,
        settings: Settings,
        names: Sequence[str] | None = None,
        min_integrity: Integrity = Integrity.AUTH_FAILED,
    ) -> Self:
        """Return the operator's scope: the sources in `names`, or else the default ones."""
        usual = settings.query.default_sources or settings.source_names
        return replace(cls(settings, (), min_integrity).selecting(names or usual), is_usual=True)

    @classmethod
    def chosen(cls, settings: Settings, sources: str | None, min_integrity: str | None) -> Self:
        """Return the scope for the options that a person has typed."""
        scope = cls.of(settings)
        scope = scope.selecting(sources.split(",")) if sources else scope
        return scope.requiring(min_integrity) if min_integrity else scope

    def selecting(self, names: Sequence[str]) -> Self:
        """Return this scope with the sources and aliases that a client has named."""
        selected = tuple(upper(name.strip()) for name in names)
        for name in selected:
            if name not in (*self.settings.source_names, *self.settings.query.aliases):
                raise QueryError("One or more selected sources are unavailable.")
        return replace(self, selected=selected, is_usual=False)

    def requiring(self, integrity: str) -> Self:
        """Return this scope with another minimum integrity."""
        try:
            return replace(self, min_integrity=Integrity(integrity.lower()))
        except ValueError:
            raise QueryError(f"{quoted(integrity)} is not one of {', '.join(Integrity)}") from None

    @cached_property
    def _resolved(self) -> tuple[str, ...]:
        """The selected names, with each alias replaced by its sources."""
        aliases = self.settings.query.aliases
        return tuple(
            dict.fromkeys(source for name in self.selected for source in aliases.get(name, [name]))
        )

    @cached_property
    def sources(self) -> tuple[str, ...]:
        """The selected sources in order of preference, without the RPKI's pseudo-source."""
        return tuple(name for name in self._resolved if name in self.settings.sources)

    @cached_property
    def has_roas(self) -> bool:
        """Whether ROAs count as routes. They never do in the past, as past ROAs are not kept."""
        is_selected = PSEUDO_SOURCE in self._resolved and PSEUDO_SOURCE not in self.sources
        return is_selected and not self.pinned

    @cached_property
    def integrities(self) -> tuple[Integrity, ...]:
        """The integrities that an object may have to be seen."""
        return tuple(level for level in Integrity if rank(level) >= rank(self.min_integrity))


def parse_pin(text: str, scope: Scope) -> datetime | dict[str, int]:
    """Return the time, or the sequence numbers by source, that a query asks about.

    The text is a time, a time ago such as `7d`, `SOURCE:SEQUENCE,...`, or `now`.
    """
    if text.lower() == "now":
        return {}
    if ago := _AGO.fullmatch(text):
        return datetime.now(UTC) - timedelta(seconds=int(ago[1]) * _SECONDS[ago[2]])
    matches = [_POSITION.fullmatch(part) for part in text.split(",")]
    if all(matches):
        return {_source_to_pin(match[1], scope): int(match[2]) for match in matches if match}
    try:
        return parse_moment(text)
    except RpslError as error:
        raise QueryError(f"{error}, nor one ago such as 7d, nor SOURCE:SEQUENCE") from None


def _source_to_pin(name: str | None, scope: Scope) -> str:
    if name is None and len(scope.sources) != 1:
        raise QueryError("each source has its own sequence numbers, so write SOURCE:SEQUENCE")
    if name and upper(name) not in scope.settings.sources:
        raise QueryError(f"Unknown source: {quoted(name)}")
    return upper(name) if name else scope.sources[0]
