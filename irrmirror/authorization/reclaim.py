"""`reclaim` and `no-reclaim` (RFC 2725 §9.5): control kept over space that has been lent."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile

from irrmirror.authorization.findings import Allowed, Finding, Refused, all_of, any_of, resting_on
from irrmirror.authorization.hierarchy import INETNUM_OF, Hierarchy, Start, delegates
from irrmirror.authorization.maintainers import Maintainers
from irrmirror.authorization.past import Past
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.numbers import PrefixRange
from irrmirror.rpsl.rights import parse_reclaim
from irrmirror.rpsl.versions import Version, View

# The classes that a reclaim in each class reaches.
_BELOW = {
    "as-block": ("as-block", "aut-num"),
    "inetnum": ("inetnum", "route"),
    "inet6num": ("inet6num", "route6"),
    "route": ("route",),
    "route6": ("route6",),
}


@lru_cache(maxsize=64)
def _ranges(holder: Version, attribute: str) -> list[PrefixRange] | None:
    """Return the ranges in `reclaim` or `no-reclaim`, or None for ALL.

    A value that cannot be read takes nothing away from anyone: it reclaims nothing, and exempts
    everything.
    """
    ranges = []
    for value in holder.obj.values(attribute):
        try:
            listed = parse_reclaim(value)
        except RpslError:
            listed = None if attribute == "no-reclaim" else []
        if listed is None:
            return None
        ranges += listed
    return ranges


def _lists(holder: Version, attribute: str, target: Version) -> bool:
    ranges = _ranges(holder, attribute)
    return ranges is None or any(prefix_range.matches(target.span) for prefix_range in ranges)


def reaches(holder: Version, target: Version) -> bool:
    """Return whether the holder's `reclaim` covers the target, and its `no-reclaim` does not.

    An object's copy in the repository that delegates it has no say (RFC 2769 §5.2).
    """
    if "reclaim" not in holder.obj or holder.id == target.id:
        return False
    is_below = target.id.class_name in _BELOW.get(holder.id.class_name, ())
    return (
        is_below and _lists(holder, "reclaim", target) and not _lists(holder, "no-reclaim", target)
    )


class Lenders:
    """Finds who reclaims an object. A reclaim counts as it stood before the transaction."""

    def __init__(self, past: Past, maintainers: Maintainers) -> None:
        # Quietly, or a borrower could get away from its lender by delegating to nowhere.
        self._hierarchy = Hierarchy(past, past.own, Start.NOWHERE_ELSE, ends_quietly=True)
        self._maintainers = maintainers

    def consent(self, target: Version) -> Finding | None:
        """Return the consent of a less specific object that reclaims `target` (§9.10).

        Return None if no object reclaims it.
        """
        holders = [holder for holder in self._above(target) if reaches(holder, target)]
        return any_of(map(self._consent_of, holders)) if holders else None

    def _consent_of(self, holder: Version) -> Finding:
        role = f"the mnt-by of {holder}, which reclaims it"
        return resting_on(self._maintainers.one_of(holder.names("mnt-by"), role), holder)

    def _above(self, target: Version) -> list[Version]:
        """Return the covering objects whose `reclaim` could apply to `target`."""
        class_name = target.id.class_name
        if class_name in ("as-block", "aut-num"):
            path = self._hierarchy.path(["as-block"], target.span)
        elif class_name in _BELOW:
            path = self._hierarchy.path([INETNUM_OF.get(class_name, class_name)], target.span)
        else:
            return []
        holders = path.found
        if class_name in INETNUM_OF:
            holders = self._hierarchy.routes(class_name, target.span, path, target.id) + holders
        # A repository that the space is delegated to has not asked the owners who stay behind.
        upstream = takewhile(lambda name: name != target.source, path.repositories)
        allowed = {target.source, *upstream}
        return [holder for holder in holders if holder.source in allowed]


def may_take_autonomy(before: Version | None, after: Version) -> bool:
    """Return whether a change could widen a reclaim, so that `Autonomy` has to check it."""
    return "reclaim" in after.obj or (before is not None and "no-reclaim" in before.obj)


class Autonomy:
    """Checks that whoever widens a reclaim already controls all that it newly reaches (§9.5)."""

    def __init__(self, past: Past, afterwards: View, maintainers: Maintainers) -> None:
        self._past = past
        self._hierarchy = Hierarchy(past, afterwards, Start.NOWHERE_ELSE)
        self._maintainers = maintainers
        self._lenders = Lenders(past, maintainers)

    def check(self, before: Version | None, after: Version) -> Finding:
        """Compare a holder before the transaction and after it."""
        # Whoever takes an object from its maintainers does not get their reclaim with it.
        inherited = before if before and self._maintainers.own(before) else None
        if inherited and all(
            inherited.obj.values(name) == after.obj.values(name)
            for name in ("reclaim", "no-reclaim")
        ):
            return Allowed()
        for target in self._below(after):
            was_exempt = bool(before and _lists(before, "no-reclaim", target))
            if reaches(after, target) and not (inherited and reaches(inherited, target)):
                effect = "its reclaim would newly reach"
            elif was_exempt and not _lists(after, "no-reclaim", target):
                effect = "its no-reclaim would no longer protect"
            else:
                continue
            consent = self._controls(target, was_exempt)
            if isinstance(consent, Refused):
                return Refused(f"{effect} {target}: {consent.reason}")
        return Allowed()

    def _controls(self, target: Version, was_exempt: bool) -> Finding:
        owners, role = target.names("mnt-by"), "that object's mnt-by"
        if not owners:
            return Allowed()
        if was_exempt:  # a no-reclaim goes only with the consent of all whom it protects
            consent = all_of(self._maintainers.one_of([owner], role) for owner in owners)
        else:
            consent = self._maintainers.one_of(owners, role)
        if isinstance(consent, Refused) and isinstance(self._lenders.consent(target), Allowed):
            return Allowed()
        return consent

    def _below(self, holder: Version) -> Iterator[Version]:
        """Yield what lies within `holder` and outlasts the transaction, as it was before.

        It is sought in the source, and in the visible repositories that the space is delegated to.
        """
        names = [holder.source]

        def follow(version: Version) -> None:
            visible = filter(self._hierarchy.is_visible, dict.fromkeys(delegates(version)))
            names.extend([name for name in visible if name not in names])

        follow(holder)
        own = self._past.own
        for name in names:  # grows as it is walked
            for class_name in _BELOW.get(holder.id.class_name, ()):
                for version in self._hierarchy.view(name).within(class_name, holder.span):
                    follow(version)
                    is_written_now = name == holder.source and version.sequence > own.sequence
                    earlier = own.get(version.id) if is_written_now else version
                    if earlier and earlier.id != holder.id:
                        yield earlier
