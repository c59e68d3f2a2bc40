"""What ties a maintainer to its referrer: `referral-by` and `auth-override` (RFC 2725 §10.1)."""

from datetime import datetime, timedelta

from irrmirror.authorization.findings import Allowed, Finding, Refused
from irrmirror.authorization.maintainers import Maintainers
from irrmirror.authorization.past import Past
from irrmirror.rpsl import auth
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import rank
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.times import parse_date
from irrmirror.rpsl.versions import Name, Version

OVERRIDE_PERIOD = timedelta(days=60)
BY_OVERRIDE = "its referral-by, by auth-override"
_NOT_COMPARED = ("auth-override", "changed", "last-modified", "integrity")


def keeps_its_referrer(before: Version, after: Version, maintainers: Maintainers) -> Finding:
    """Refuse a change to a maintainer's `referral-by`.

    An old maintainer that has none can be given one that consents (appendix C.1).
    """
    old, new = before.names("referral-by"), after.names("referral-by")
    if set(old) == set(new):
        return Allowed()
    if old:
        return Refused("referral-by can never be changed")
    others = [name for name in new if name != Name(after.source, after.id.key)]
    return maintainers.one_of(others, "the new referral-by")


def has_true_referrers(before: Version | None, after: Version, maintainers: Maintainers) -> Finding:
    """Judge a maintainer that is added: anew, or after it was deleted in the same transaction."""
    referrers = after.names("referral-by")
    if before and before.names("referral-by"):
        return keeps_its_referrer(before, after, maintainers)
    if len(referrers) > 1:  # only "if more than one signature"
        for name in referrers:
            if isinstance(maintainers.authenticate(name), Refused):
                return Refused(f"referral-by names {name}, which has not authenticated")
    return Allowed()


def by_override(
    before: Version, after: Version | None, maintainers: Maintainers, past: Past, time: datetime
) -> Finding | None:
    """Return the referrer's consent to a change of a maintainer, under `auth-override`.

    Return None if this is not a change in which the referrer has a say.
    """
    in_effect = is_overridden(before, time)
    if not (in_effect or (after and _changes_only_the_override(before, after))):
        return None
    consent = maintainers.one_of(before.names("referral-by"), BY_OVERRIDE)
    if in_effect or isinstance(consent, Refused) or after is None:
        return consent
    # A snapshot masks secrets, so not every mirror could tell that they stay as they are.
    if any(
        auth.is_masked(value) or not auth.is_public(value) for value in after.obj.values("auth")
    ):
        return Refused("a referrer cannot set auth-override on a maintainer that has a password")
    if "auth-override" not in after.obj:
        return consent
    new_date = _override_date(after)
    if new_date is None or new_date.date() < (time + OVERRIDE_PERIOD).date():
        return Refused("auth-override has to be a date at least 60 days ahead")
    active = past.own.last_active(str(Name(before.source, before.id.key)))
    if active and time - active < OVERRIDE_PERIOD:
        return Refused(
            f"auth-override needs 60 days of inactivity, and it acted on {active:%Y-%m-%d}"
        )
    return consent


def is_overridden(maintainer: Version, time: datetime) -> bool:
    """Return whether the date in a maintainer's `auth-override` has come."""
    due = _override_date(maintainer)
    return due is not None and due <= time


def _override_date(maintainer: Version) -> datetime | None:
    try:
        return parse_date(maintainer.obj.require("auth-override"))
    except RpslError:
        return None


def _changes_only_the_override(before: Version, after: Version) -> bool:
    """Return whether the two versions differ in `auth-override` and in nothing that matters.

    They are compared as a snapshot shows them: with hashes masked, and its own `integrity`.
    """

    def rest(version: Version) -> list[tuple[str, str]]:
        attributes = RpslObject(auth.masked(version.obj.text)).attributes()
        return [
            (attribute.name, attribute.value)
            for attribute in attributes
            if attribute.name not in _NOT_COMPARED
        ]

    differs = before.obj.values("auth-override") != after.obj.values("auth-override")
    lowers_it = rank(after.integrity) < rank(before.integrity)
    return differs and not lowers_it and rest(before) == rest(after)
