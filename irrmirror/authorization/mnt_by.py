"""The `mnt-by` rule set: every object answers to its own maintainers, with no hierarchy."""

from collections import defaultdict
from dataclasses import replace

from irrmirror.authorization.changes import Change
from irrmirror.authorization.findings import Allowed, Finding, Refused, resting_on
from irrmirror.authorization.maintainers import Maintainers, owners_of
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.versions import Name, Version, names


class MntByRules:
    """The rules that ask only an object's own maintainers, or a new maintainer's referrer."""

    def __init__(self, maintainers: Maintainers) -> None:
        self._maintainers = maintainers
        self._referrals = _referrals(maintainers)

    def may_add(self, new: Version) -> Finding:
        """Judge an addition (RFC 2725 §9.6).

        A maintainer needs the consent of its `referral-by`. Any other object needs that of its
        `mnt-by`, or of whoever refers a new maintainer in its `mnt-by`.
        """
        if new.id.class_name == "mntner":
            itself = Name(new.source, new.id.key)
            # One that takes the place of another is not among the created.
            referrers = [name for name in new.names("referral-by") if name != itself]
            return self._referrals.get(itself) or self._maintainers.one_of(
                referrers, _referrers_of(new.id.key)
            )
        owners = new.names("mnt-by")
        for owner in owners:
            referral = self._referrals.get(owner)
            if isinstance(referral, Allowed):
                return referral
        return self._maintainers.one_of(owners, "its mnt-by")

    def may_change(self, existing: Version, change: Change) -> Finding:
        """Judge a modification or deletion by the existing object's `mnt-by` (RFC 2725 §9.10)."""
        if owners := owners_of(existing):
            consent = self._maintainers.one_of(owners, "the existing object's mnt-by")
            if isinstance(consent, Allowed) and existing.is_doubtful:
                consent = replace(consent, is_doubtful=True)
            return resting_on(consent, existing)
        # §9.1: an object without mnt-by is under nobody's control.
        if change.after:
            return self.may_add(change.after)
        named = names(change.record.obj, "mnt-by", existing.source)
        consent = self._maintainers.any_registered(named)
        if isinstance(consent, Refused):
            return consent
        return replace(consent, integrity=Integrity.NO_AUTH, note="the object had no mnt-by")


def _referrals(maintainers: Maintainers) -> dict[Name, Finding]:
    """Return for each new maintainer whether its referrer has consented (RFC 2725 §10.1).

    New maintainers may refer one another, but every chain has to start at an existing one.
    """
    created = maintainers.created()
    findings = {}
    referred_by: defaultdict[Name, list[Name]] = defaultdict(list)
    for name, version in created.items():
        referrers = version.names("referral-by")
        for referrer in referrers:
            referred_by[referrer].append(name)
        if existing := [referrer for referrer in referrers if referrer not in created]:
            findings[name] = maintainers.one_of(existing, _referrers_of(name.key))
        else:
            findings[name] = Refused("a new maintainer needs an existing one in its referral-by")
    admitted = [name for name, finding in findings.items() if isinstance(finding, Allowed)]
    for referrer in admitted:  # grows as it is walked
        for name in referred_by[referrer]:
            if isinstance(findings[name], Refused):
                findings[name] = maintainers.one_of([referrer], _referrers_of(name.key))
                if isinstance(findings[name], Allowed):
                    admitted.append(name)
    return findings


def _referrers_of(maintainer: str) -> str:
    return f"the referral-by of {maintainer}"
