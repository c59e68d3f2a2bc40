"""What a repository refuses although its maintainers have allowed it. Mirrors do not repeat this.

Most of it keeps names from dangling, since whoever registers a dangling name inherits its rights.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from irrmirror.authorization.changes import Change
from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.findings import Allowed
from irrmirror.authorization.hierarchy import AS_CLASSES, delegates
from irrmirror.authorization.maintainers import Maintainers
from irrmirror.authorization.overlay import Overlay
from irrmirror.authorization.past import Past, Version, View
from irrmirror.origination.submission import RefusalError
from irrmirror.replication.key_lists import listed_keys, listed_names
from irrmirror.rpsl import auth
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.records import reference
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.passwords import MAX_BCRYPT_COST, is_too_costly
from irrmirror.trust.verification import Verified

_MAINTAINER_ATTRIBUTES = ("mnt-by", "mnt-lower", "mnt-routes", "referral-by", "mbrs-by-ref")
# The attributes through which an object of each class is given rights.
_REFERRED_TO_BY = {
    "mntner": _MAINTAINER_ATTRIBUTES,
    "key-cert": ("auth", "repository-cert"),
    "person": ("auth",),
    "role": ("auth",),
}
_HIDDEN_BY = {"as-block": AS_CLASSES, "inetnum": ("inetnum",), "inet6num": ("inet6num",)}


@dataclass
class Guards:
    past: Past
    credentials: Credentials
    repository_keys: Sequence[Certificate]
    password_methods: Sequence[str]
    # Given the public objects that have some references, all that have, the private ones included.
    with_private: Callable[[Iterable[Version], list[str]], Iterable[Version]]

    def __post_init__(self) -> None:
        # Nothing that the submission creates counts here, and no look-up becomes a dependency.
        self._existing = Maintainers(replace(self.past, consulted={}), [], self.credentials)

    def check(self, changes: Sequence[Change]) -> list[str]:
        """Raise a refusal, or return warnings."""
        afterwards = Overlay(self.past.own)
        for change in changes:
            afterwards.put(change.record, change.after)
        for change in changes:
            try:
                self._check_key_is_not_ours(change)
                if change.after:
                    self._check_hashes(change.after, change.before)
                    if self._is_new_claim(change):
                        self._check_name_is_free(change.after)
                    if not change.before:
                        self._check_referrers(change.after)
                        self._check_delegation_hides_nobody(change.after)
                elif change.record.id == ("repository", self.past.source) and not self._is_operator:
                    raise RefusalError("only this repository's own maintainer deletes it")
                elif not afterwards.get(change.record.id):
                    self._check_unreferenced(change.record.id, afterwards)
            except RefusalError as error:
                raise RefusalError(f"{change}: {error}") from None
        if any(each.record.obj.class_name in ("repository", "key-cert") for each in changes):
            self._check_listed_keys(changes, afterwards)
        warnings = (self._dangling(change.after, afterwards) for change in changes if change.after)
        return [warning for found in warnings for warning in found][:20]

    def _referrers(self, object_id: ObjectId, own: View) -> Iterator[Version]:
        attributes, qualified = (
            _REFERRED_TO_BY.get(object_id.class_name, ()),
            f"{self.past.source}::{object_id.key}",
        )
        if not attributes or object_id.class_name in self.past.private_classes:
            return
        from_afar = [reference(attribute, qualified) for attribute in attributes]
        at_home = from_afar + [reference(attribute, object_id.key) for attribute in attributes]
        yield from (
            v for v in self.with_private(own.referring(at_home), at_home) if v.id != object_id
        )
        for name, view in self.past.views.items():
            if view and name != self.past.source:
                yield from view.referring(from_afar)

    def _check_key_is_not_ours(self, change: Change) -> None:
        """Mirrors come to trust whatever these key-certs hold."""
        class_name, key = change.record.id
        itself = class_name == "key-cert" and self._itself
        if itself and key in listed_names(itself.obj) and not self._is_operator:
            raise RefusalError("only this repository's own maintainer changes its keys")

    def _check_listed_keys(self, changes: Sequence[Change], afterwards: View) -> None:
        """Our signature vouches for the list, and its maintainer may be in a thief's hands."""
        touched = {each.record.id for each in changes}
        ours = {each.fingerprint for each in self.repository_keys}
        for key in listed_keys(afterwards, self.past.source) or ():
            is_written = touched & {("repository", self.past.source), ("key-cert", key.name)}
            if is_written and not (key.fingerprint in ours or key.is_self_revoked):
                raise RefusalError(
                    f"it lists {key.name} as a key of this repository; only `irrmirror keys add` "
                    "does that"
                )

    def _check_unreferenced(self, object_id: ObjectId, afterwards: View) -> None:
        for referrer in self._referrers(object_id, afterwards):
            raise RefusalError(f"it is still referred to by {referrer.source}'s {referrer.id}")

    def _is_new_claim(self, change: Change) -> bool:
        """A new name, or one taken from a doubtful object by someone else than its maintainer."""
        before = change.before
        return before is None or (
            before.integrity is not Integrity.AUTHORIZED and not self._controls(before)
        )

    def _check_name_is_free(self, new: Version) -> None:
        if new.id.class_name == "repository" and not self._is_operator:
            raise RefusalError("only this repository's own maintainer registers repositories")
        for referrer in self._referrers(new.id, self.past.own):
            if not self._controls(referrer):
                if self._is_operator:
                    return
                raise RefusalError(
                    f"{referrer.source}'s {referrer.id} already refers to that name, so it takes "
                    "that object's maintainer, or the repository's, to register it"
                )

    @property
    def _itself(self) -> Version | None:
        return self.past.own.get(ObjectId("repository", self.past.source))

    @property
    def _is_operator(self) -> bool:
        signatures = (self.credentials.signed_by(key) for key in self.repository_keys)
        return any(isinstance(each, Verified) for each in signatures) or (
            self._itself is not None and self._controls(self._itself)
        )

    def _check_referrers(self, new: Version) -> None:
        """RFC 2725 §10.1: several are named only if several have signed, and they never change."""
        referrers = new.names("referral-by") if new.id.class_name == "mntner" else []
        if old := self.past.own.get(new.id):  # deleted and added again
            if set(old.names("referral-by")) not in (set(referrers), set()):
                raise RefusalError("referral-by can never be changed")
        elif len(referrers) > 1:
            for name in referrers:
                if not isinstance(self._existing.authenticate(name), Allowed):
                    raise RefusalError(f"referral-by names {name}, which has not authenticated")

    def _check_delegation_hides_nobody(self, new: Version) -> None:
        """Searches would leave at the new object, and no longer find those inside it."""
        named = delegates(new)
        if not named or new.source in named or self._is_operator:
            return
        for class_name in _HIDDEN_BY.get(new.id.class_name, ()):
            for inside in self.past.own.within(class_name, new.span):
                if inside.names("mnt-by") and not self._controls(inside):
                    raise RefusalError(f"delegating it takes the maintainer of {inside.id} too")

    def _controls(self, version: Version) -> bool:
        return isinstance(self._existing.one_of(version.names("mnt-by"), "mnt-by"), Allowed)

    def _check_hashes(self, new: Version, old: Version | None) -> None:
        for value in set(new.obj.values("auth")) - set(old.obj.values("auth") if old else ()):
            if scheme := auth.password_scheme(value):
                if scheme not in self.password_methods:
                    raise RefusalError(f"auth: {scheme} is switched off at this repository")
                if auth.is_public(value):
                    raise RefusalError(
                        "auth: this is a masked hash; give the real one, or a new one"
                    )
                if is_too_costly(value):
                    raise RefusalError(f"auth: the limit on bcrypt's cost is {MAX_BCRYPT_COST}")

    def _dangling(self, version: Version, afterwards: View) -> Iterator[str]:
        for source, key in version.names("mnt-by")[:8]:
            if source == self.past.source and not afterwards.get(ObjectId("mntner", key)):
                yield f"warning: {version.id} is maintained by {key}, which does not exist"
