"""What a transaction must not do to others, though each of its changes has been allowed.

The guards compare the repository before the transaction with the repository after it. They know
nothing of the steps between, so no splitting into steps gets around them.
"""

from collections.abc import Iterator, Sequence

from irrmirror.authorization import names, referral
from irrmirror.authorization.changes import Change, Operation
from irrmirror.authorization.findings import Allowed, Finding, Refused, all_of, some
from irrmirror.authorization.hierarchy import AS_CLASSES, delegates
from irrmirror.authorization.maintainers import Maintainers, owners_of
from irrmirror.authorization.past import Past
from irrmirror.authorization.reclaim import Autonomy, Lenders, may_take_autonomy
from irrmirror.rpsl.keys import ObjectId, upper
from irrmirror.rpsl.schema import SET_CLASS_OF
from irrmirror.rpsl.versions import Name, Version, View

# For each class that can be delegated, the classes over which the delegate gains a say.
_DELEGATED_WITH = {
    "as-block": AS_CLASSES,
    "inetnum": ("inetnum",),
    "inet6num": ("inet6num",),
    "route": ("route",),
    "route6": ("route6",),
}


class Guards:
    """Checks what a whole transaction does to each object, once every change is allowed."""

    def __init__(
        self,
        past: Past,
        afterwards: View,
        changes: Sequence[Change],
        maintainers: Maintainers,
        has_reclaim: bool,
    ) -> None:
        self._past = past
        self._afterwards = afterwards
        self._maintainers = maintainers.without_new_ones()
        self._with_new_ones = maintainers
        self._has_reclaim = has_reclaim
        self._added = {change.record.id for change in changes if change.operation is Operation.ADD}

    def check(self, object_id: ObjectId) -> Finding:
        """Judge what the transaction does to one object."""
        before, after = self._past.own.get(object_id), self._afterwards.get(object_id)
        return all_of(self._findings(object_id, before, after))

    def _findings(
        self, object_id: ObjectId, before: Version | None, after: Version | None
    ) -> Iterator[Finding]:
        # Even one that is gone again at the end has authenticated for the whole transaction.
        if before is None or (after and not owners_of(before)):
            yield names.may_register(object_id, self._past, self._maintainers)
        if after is None:
            yield names.may_remove(object_id, self._past, self._afterwards)
            return
        if object_id.class_name == "mntner" and object_id in self._added:
            yield referral.has_true_referrers(before, after, self._maintainers)
        if "delegated" in after.obj:
            yield self._hides_nobody(before, after)
        if "member-of" in after.obj:
            yield from self._joins_with_consent(before, after)
        if self._has_reclaim and may_take_autonomy(before, after):
            yield Autonomy(self._past, self._afterwards, self._maintainers).check(before, after)

    def _hides_nobody(self, before: Version | None, after: Version) -> Finding:
        """Require the consent of the holders inside a range that is newly delegated.

        A search goes on in the delegate, whose objects would hide theirs or be more specific.
        """
        old = set(delegates(before) if before else ()) or {after.source}
        new = set(delegates(after)) or {after.source}
        if after.source not in old or (after.source in new and new <= old):
            return Allowed()
        for class_name in _DELEGATED_WITH.get(after.id.class_name, ()):
            for inside in self._past.own.within(class_name, after.span):
                stays = inside.id != after.id and self._afterwards.get(inside.id)
                if stays and owners_of(inside) and not self._controls(inside):
                    return Refused(f"delegating it takes the maintainer of {inside.id} too")
        return Allowed()

    def _controls(self, version: Version) -> bool:
        """Return whether an object's maintainer has authenticated, or one who reclaims it."""
        if self._maintainers.own(version):
            return True
        lenders = Lenders(self._past, self._maintainers)
        return self._has_reclaim and isinstance(lenders.consent(version), Allowed)

    def _joins_with_consent(self, before: Version | None, after: Version) -> Iterator[Finding]:
        """Yield a refusal for each set that is joined in an unauthenticated maintainer's name.

        RFC 2622 §5.1 admits an object for its `mnt-by`, in which anybody can write any name. The
        set's own maintainer can consent instead.
        """
        set_class = SET_CLASS_OF.get(after.id.class_name)
        if not set_class:
            return
        for name in dict.fromkeys(map(upper, after.obj.items("member-of"))):
            joined = self._afterwards.get(ObjectId(set_class, name))
            admitting = _admitting(joined, after) if joined else []
            if not (joined and admitting) or (before and _admitting(joined, before)):
                continue
            consent = self._with_new_ones.one_of(admitting, "its mbrs-by-ref")
            if isinstance(consent, Refused) and not self._with_new_ones.own(joined):
                yield Refused(
                    f"it joins {joined.id} in the name of {some(admitting, ' or ')}, which has not "
                    "authenticated"
                )


def _admitting(joined: Version, member: Version) -> list[Name]:
    """Return the maintainers for whose sake a set admits a member, unless it admits anyone."""
    admitted = joined.names("mbrs-by-ref")
    claims_it = joined.id.key in map(upper, member.obj.items("member-of"))
    if not claims_it or Name(joined.source, "ANY") in admitted:
        return []
    return [name for name in member.names("mnt-by") if name in admitted]
