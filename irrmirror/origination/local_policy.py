"""What a repository refuses although the rules allow it. Mirrors do not repeat this.

Each of these needs what mirrors lack: the repository's settings and keys, its private objects, or
repositories that the transaction does not depend on.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from irrmirror.authorization.changes import Change
from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.maintainers import Maintainers, owners_of
from irrmirror.authorization.names import references_to
from irrmirror.authorization.overlay import Overlay
from irrmirror.authorization.past import Past
from irrmirror.key_tracking.key_lists import listed_keys, listed_names
from irrmirror.origination.submission import RefusalError
from irrmirror.rpsl import auth
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.versions import Version, View
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.passwords import MAX_BCRYPT_COST, is_too_costly
from irrmirror.trust.verification import Verified


@dataclass
class LocalPolicy:
    """The repository's own checks on a submission that has passed authorization."""

    past: Past
    credentials: Credentials
    repository_keys: Sequence[Certificate]
    password_methods: Sequence[str]
    # Takes the public objects that have certain references, and adds the private ones that do.
    with_private: Callable[[Iterable[Version], list[str]], Iterable[Version]]

    def __post_init__(self) -> None:
        # Nothing that the submission creates counts here, and no look-up becomes a dependency.
        self._existing = Maintainers(replace(self.past, consulted={}), [], self.credentials)

    def check(self, changes: Sequence[Change]) -> list[str]:
        """Raise `RefusalError` if a change is against policy, or else return warnings."""
        afterwards = Overlay(self.past.own)
        for change in changes:
            afterwards.put(change.record, change.after)
        for change in changes:
            try:
                self._check_change(change, afterwards)
            except RefusalError as error:
                raise RefusalError(f"{change}: {error}") from None
        if any(change.record.obj.class_name in ("repository", "key-cert") for change in changes):
            self._check_listed_keys(changes, afterwards)
        warnings: list[str] = []
        for change in changes:
            if change.after:
                warnings += self._missing_maintainer_warnings(change.after, afterwards)
        return warnings[:20]

    def _check_change(self, change: Change, afterwards: View) -> None:
        self._check_key_is_not_ours(change)
        if change.after:
            self._check_hashes(change.after, change.before)
            if not (change.before and owners_of(change.before)):
                self._check_name_is_free(change.after)
        elif change.record.id == ("repository", self.past.source) and not self._is_operator:
            raise RefusalError("only this repository's own maintainer deletes it")
        elif not afterwards.get(change.record.id):
            self._check_unreferenced(change.record.id, afterwards)

    def _referrers(self, object_id: ObjectId, own: View) -> Iterator[Version]:
        """Yield the private objects and those of other repositories that give it rights."""
        source = self.past.source
        at_home = references_to(object_id, self.past)
        if not at_home:
            return
        for version in self.with_private(own.referring(at_home), at_home):
            if self.past.is_private(source, version.id.class_name):
                yield version
        for name, view in self.past.views.items():
            if view and name != source:
                yield from view.referring(references_to(object_id, self.past, from_afar=True))

    def _check_key_is_not_ours(self, change: Change) -> None:
        """Let only the operator change a key-cert that the repository object lists.

        Mirrors come to trust whatever these key-certs hold.
        """
        class_name, key = change.record.id
        if class_name != "key-cert":
            return
        repository = self._repository_object
        if repository and key in listed_names(repository.obj) and not self._is_operator:
            raise RefusalError("only this repository's own maintainer changes its keys")

    def _check_listed_keys(self, changes: Sequence[Change], afterwards: View) -> None:
        """Refuse to list a key as the repository's unless we trust it or it is revoked.

        Our signature vouches for the list, and the list's maintainer may be in a thief's hands.
        """
        touched = {change.record.id for change in changes}
        ours = {certificate.fingerprint for certificate in self.repository_keys}
        for key in listed_keys(afterwards, self.past.source) or ():
            is_written = touched & {("repository", self.past.source), ("key-cert", key.name)}
            if is_written and not (key.fingerprint in ours or key.is_self_revoked):
                raise RefusalError(
                    f"it lists {key.name} as a key of this repository; only `irrmirror keys add` "
                    "does that"
                )

    def _check_unreferenced(self, object_id: ObjectId, afterwards: View) -> None:
        referrer = next(self._referrers(object_id, afterwards), None)
        if referrer is not None:
            raise RefusalError(f"it is still referred to by {referrer.source}'s {referrer.id}")

    def _check_name_is_free(self, new: Version) -> None:
        """Refuse to register a name that would inherit rights over others' objects.

        The operator may do so, and only the operator may register a repository.
        """
        if new.id.class_name == "repository" and not self._is_operator:
            raise RefusalError("only this repository's own maintainer registers repositories")
        for referrer in self._referrers(new.id, self.past.own):
            if not self._existing.own(referrer):
                if self._is_operator:
                    return
                raise RefusalError(
                    f"{referrer.source}'s {referrer.id} already refers to that name, so it takes "
                    "that object's maintainer, or the repository's, to register it"
                )

    @property
    def _repository_object(self) -> Version | None:
        return self.past.own.get(ObjectId("repository", self.past.source))

    @property
    def _is_operator(self) -> bool:
        """Whether the repository's key has signed, or its maintainer has authenticated."""
        results = (self.credentials.signed_by(key) for key in self.repository_keys)
        return any(isinstance(result, Verified) for result in results) or (
            self._repository_object is not None and self._existing.own(self._repository_object)
        )

    def _check_hashes(self, new: Version, old: Version | None) -> None:
        """Refuse a new password hash that is switched off, masked, or too costly to check."""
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

    def _missing_maintainer_warnings(self, version: Version, afterwards: View) -> Iterator[str]:
        for source, key in version.names("mnt-by")[:8]:
            if source == self.past.source and not afterwards.get(ObjectId("mntner", key)):
                yield f"warning: {version.id} is maintained by {key}, which does not exist"
