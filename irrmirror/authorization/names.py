"""Maintainers, keys and roles that other objects name, and so give rights to.

Whoever registers such a name inherits those rights. So it is registered only with the consent of
those who name it, and it is not deleted while they do.
"""

from collections.abc import Iterator

from irrmirror.authorization.findings import Allowed, Finding, Refused
from irrmirror.authorization.maintainers import Maintainers, owners_of
from irrmirror.authorization.past import Past
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.records import reference
from irrmirror.rpsl.versions import Version, View

# The attributes through which an object of each class is given rights.
_NAMED_IN = {
    "mntner": ("mnt-by", "mnt-lower", "mnt-routes", "referral-by", "mbrs-by-ref"),
    "key-cert": ("auth", "repository-cert"),
    "person": ("auth",),
    "role": ("auth",),
}


def references_to(object_id: ObjectId, past: Past, from_afar: bool = False) -> list[str]:
    """Return the index entries of objects that give it rights, at home or in other repositories."""
    if past.is_private(past.source, object_id.class_name):  # it cannot supply auth
        return []
    spellings = [f"{past.source}::{object_id.key}"]
    if not from_afar:
        spellings += [object_id.key, f"::{object_id.key}"]
    attributes = _NAMED_IN.get(object_id.class_name, ())
    return [reference(attribute, name) for attribute in attributes for name in spellings]


def may_register(object_id: ObjectId, past: Past, maintainers: Maintainers) -> Finding:
    """Allow a name to be registered only if the objects that already refer to it consent.

    `maintainers` are those from before the transaction.
    """
    for referrer in _referrers(object_id, past, past.own):
        if not (maintainers.own(referrer) or _may_be_adopted(referrer, past, maintainers)):
            return Refused(
                f"{referrer.source}'s {referrer.id} already refers to that name, so it takes that "
                "object's maintainer to register it"
            )
    return Allowed()


def may_remove(object_id: ObjectId, past: Past, afterwards: View) -> Finding:
    """Allow an object to be deleted only if nothing that gives it rights is left."""
    if referrer := next(_referrers(object_id, past, afterwards), None):
        return Refused(f"it is still referred to by {referrer.source}'s {referrer.id}")
    return Allowed()


def _referrers(object_id: ObjectId, past: Past, view: View) -> Iterator[Version]:
    if wanted := references_to(object_id, past):
        for version in view.referring(wanted):
            if version.id != object_id and not past.is_private(past.source, version.id.class_name):
                yield version


def _may_be_adopted(orphan: Version, past: Past, maintainers: Maintainers) -> bool:
    """Return whether the repository's own maintainer may consent for an object, and has.

    Dumps lack maintainers. The repository's own may supply one where nobody loses by it.
    """
    owners = owners_of(orphan)
    if any(map(maintainers.exists, owners)) or (owners and not orphan.is_doubtful):
        return False
    if "reclaim" in orphan.obj or any(_referrers(orphan.id, past, past.own)):
        return False  # it has rights over other objects
    repository = past.own.get(ObjectId("repository", past.source))
    return repository is not None and maintainers.own(repository)
