"""Finds an object's parents, across repositories (RFC 2725 §9.8, RFC 2769 §4 and §5.2).

A search starts at the root repository and goes from less to more specific objects. At one that is
`delegated` it moves to the repositories named there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeVar

from irrmirror.authorization.findings import Finding, Refused, some, unchecked
from irrmirror.authorization.past import Past
from irrmirror.errors import printable
from irrmirror.rpsl.integrity import rank
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.versions import Version, View

ROOT = "ROOT"
AS_CLASSES = ("as-block", "aut-num")
POINTER = ObjectId("repository", ROOT)  # its `delegated` names the repository above
INETNUM_OF = {"route": "inetnum", "route6": "inet6num"}


class Start(Enum):
    """Where a search may begin if no pointer names a root. ROOT and the source always may."""

    ANYWHERE = auto()  # in whichever repository has the widest object
    ELSEWHERE_IF_NEEDED = auto()  # the same, but only if the source has no covering object
    NOWHERE_ELSE = auto()


class SearchError(Exception):
    """The search leads where we cannot see. `finding` is what that means for the change."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding


@dataclass
class Path:
    """The result of a search: the objects that cover a range, and the repositories on the way."""

    found: list[Version] = field(default_factory=list)  # the most specific first
    homes: list[str] = field(default_factory=list)  # where more specifics belong
    repositories: list[str] = field(default_factory=list)  # all that the search passed through


def delegates(version: Version) -> list[str]:
    """Return the repositories that an object's `delegated` attribute names."""
    if "delegated" not in version.obj.raw:  # as with nearly every object that a search meets
        return []
    return [upper(name) for name in version.obj.items("delegated")]


def _breadth(version: Version) -> tuple[int, bool]:
    """Return a key that sorts narrow objects first, and an aut-num before an equal as-block."""
    return version.span.size, version.id.class_name == "as-block"


_Subject = TypeVar("_Subject")


def searching(rule: Callable[[_Subject], Finding], subject: _Subject) -> Finding:
    """Apply a rule that searches the hierarchy, which may end where we cannot see."""
    try:
        return rule(subject)
    except SearchError as error:
        return error.finding


class Hierarchy:
    """Searches for covering objects in the repositories that a transaction may see.

    The source itself is read from `draft`, and the others from `past`. Neither may change while
    this is in use.
    """

    def __init__(self, past: Past, draft: View, start: Start, ends_quietly: bool = False) -> None:
        """With `ends_quietly`, a search that is delegated out of sight keeps what it has found."""
        self._start = start
        self._ends_quietly = ends_quietly
        self.source = past.source
        self._past = past
        self._draft = draft
        self._preference = {name: place for place, name in enumerate(past.views)}
        # Each repository's last search, since `path` repeats the one that found where to start.
        self._last_searches: dict[str, tuple[object, list[Version]]] = {}

    def path(self, classes: Sequence[str], span: Span, without: ObjectId | None = None) -> Path:
        """Find all that covers `span`, as if the source's own object `without` did not exist."""
        path = Path()
        depths: dict[Version, int] = {}
        # Each is a repository to search, the range that is delegated to it, and how many
        # delegations have handed the range on.
        stops: list[tuple[str, Span | None, int]] = [
            (name, None, 0) for name in self._starts(classes, span, without)
        ]
        seen = set()
        for name, bound, depth in stops:  # grows as it is walked
            if (name, bound) in seen:
                continue
            seen.add((name, bound))
            path.repositories.append(name)
            for version in self._covering(name, self.view(name), classes, span, without):
                if bound is None or bound.covers(version.span):
                    depths[version] = depth
                    named = delegates(version)
                    stays = not named or name in named
                    onward = self._visible_delegates(version, named) if named else []
                    next_depth = depth if stays else depth + 1
                    stops += [
                        (delegate, version.span, next_depth)
                        for delegate in onward
                        if delegate != name
                    ]
                    if not stays:
                        break
            else:  # nothing here hands the range on
                path.homes.append(name)

        # Of one object in several repositories, the delegate's copy counts (§5.2), then the one
        # with the better integrity, then the one in the preferred repository (§7.3).
        path.found = sorted(
            depths,
            key=lambda version: (
                _breadth(version),
                -depths[version],
                -rank(version.integrity),
                self._preference[version.source],
            ),
        )
        return path

    def routes(
        self, class_name: str, span: Span, addresses: Path, without: ObjectId
    ) -> list[Version]:
        """Return the routes that cover `span`, the most specific first.

        They can be in any repository that the search for the addresses touches (RFC 2725 §9.8).
        """
        names = list(dict.fromkeys([self._past.source, *addresses.repositories]))
        if not addresses.found and self._start is not Start.NOWHERE_ELSE:
            names += [
                name
                for name in self._widest_by_repository([class_name], span, without)
                if name not in names
            ]
        covering = []
        for name in names:  # grows as it is walked
            for route in self._covering(name, self.view(name), [class_name], span, without):
                covering.append(route)
                if named := delegates(route):
                    names += [
                        delegate
                        for delegate in self._visible_delegates(route, named)
                        if delegate not in names
                    ]
        ranked = sorted(
            covering,
            key=lambda route: (
                route.span.size,
                self._is_handed_on(route),
                -rank(route.integrity),
                self._preference[route.source],
            ),
        )
        first_of_each: dict[ObjectId, Version] = {}
        for route in ranked:
            first_of_each.setdefault(route.id, route)
        return list(first_of_each.values())

    def view(self, name: str) -> View:
        """Return a repository's view, and note it as consulted. Raise if we cannot see it."""
        view = self._draft if name == self._past.source else self._past.consult(name)
        if view is None:
            raise SearchError(unchecked(f"the hierarchy in {name}"))
        return view

    def is_visible(self, name: str) -> bool:
        return name in self._past.views

    @staticmethod
    def _is_handed_on(version: Version) -> bool:
        return version.source not in (delegates(version) or [version.source])

    def _visible_delegates(self, version: Version, named: list[str]) -> list[str]:
        """Return the visible ones among `named`. If none is, raise unless `ends_quietly`."""
        if visible := [name for name in named if self.is_visible(name)]:
            return visible
        if self._ends_quietly:
            return []
        where = printable(some(named, ", "))[:200]
        raise SearchError(Refused(f"{version} is delegated to {where}, {self._past.invisible}"))

    def _covering(
        self, name: str, view: View, classes: Sequence[str], span: Span, without: ObjectId | None
    ) -> list[Version]:
        """Return one repository's objects that cover `span`, the least specific first."""
        hidden = without if name == self._past.source else None
        search = classes, span, hidden
        last_search, covering = self._last_searches.get(name, (None, []))
        if search != last_search:
            covering = [
                version
                for class_name in classes
                for version in view.covering(class_name, span)
                if version.id != hidden
            ]
            covering.sort(key=_breadth, reverse=True)
            self._last_searches[name] = search, covering
        return covering

    def _starts(self, classes: Sequence[str], span: Span, without: ObjectId | None) -> list[str]:
        """Return the repositories in which a search begins.

        That is the root that the ROOT objects point to, or else whoever holds the widest object.
        """
        own = self._past.source
        if root := self._declared_root():
            return [root]
        widest = self._widest_by_repository(classes, span, without)
        if self._start is Start.NOWHERE_ELSE or (
            self._start is Start.ELSEWHERE_IF_NEEDED and own in widest
        ):
            widest = {name: top for name, top in widest.items() if name in (own, ROOT)}
        if not widest:
            if unknown := [name for name, view in self._past.views.items() if view is None]:
                raise SearchError(unchecked(f"the hierarchy in {unknown[0]}"))
            return [own]
        if len(widest) == 1:
            return list(widest)
        weights = {name: (_breadth(top), rank(top.integrity)) for name, top in widest.items()}
        best = [name for name, weight in weights.items() if weight == max(weights.values())]
        if ROOT in best:
            return [ROOT]
        return [own] if own in best else best

    def _widest_by_repository(
        self, classes: Sequence[str], span: Span, without: ObjectId | None
    ) -> dict[str, Version]:
        """Return the widest object that covers `span` in each repository that has one."""
        views = {**self._past.views, self._past.source: self._draft}
        chains = {
            name: self._covering(name, view, classes, span, without)
            for name, view in views.items()
            if view
        }
        return {name: chain[0] for name, chain in chains.items() if chain}

    def _declared_root(self) -> str | None:
        """Follow the ROOT pointers upwards, and return where they end, or None without any.

        The source's own pointer counts as it was before the transaction.
        """
        chain, pointer = [self._past.source], self._past.own.get(POINTER)
        while pointer:
            named = delegates(pointer)[:1]
            if not named:
                break
            if named[0] in chain:
                return chain[-1]
            if not self._visible_delegates(pointer, named):
                break
            chain += named
            pointer = self.view(chain[-1]).get(POINTER)
        return chain[-1] if len(chain) > 1 else None
