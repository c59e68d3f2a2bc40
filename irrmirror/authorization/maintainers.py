"""Authentication (RFC 2725 §8): which maintainers stand behind a transaction?

Maintainers and keys count as they stood before the transaction, or as it creates them. A change
to either takes effect with the next transaction.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

from irrmirror.authorization.changes import Change
from irrmirror.authorization.credentials import Credentials
from irrmirror.authorization.findings import (
    Allowed,
    Finding,
    Grant,
    Refused,
    any_of,
    resting_on,
    unchecked,
)
from irrmirror.authorization.past import Past
from irrmirror.errors import quoted
from irrmirror.rpsl import auth
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId, parse_key
from irrmirror.rpsl.records import reference
from irrmirror.rpsl.versions import Name, Version
from irrmirror.trust.packets import OpenPgpError, key_ids
from irrmirror.trust.verification import Verified

MAX_CONTACTS = 100  # persons and roles that one maintainer takes `auth` from
_AUTHENTICATING = ("mntner", "key-cert", "person", "role")


def owners_of(version: Version) -> list[Name]:
    """Return an object's `mnt-by`. A maintainer without one answers for itself."""
    owners = version.names("mnt-by")
    if not owners and version.id.class_name == "mntner":
        return [Name(version.source, version.id.key)]
    return owners


class Maintainers:
    """Finds out which maintainers have authenticated one transaction, each when first asked."""

    def __init__(self, past: Past, changes: Sequence[Change], credentials: Credentials) -> None:
        self._past = past
        self._credentials = credentials
        self._findings: dict[Name, Finding] = {}
        self._created: dict[ObjectId, Version] = {}
        for change in changes:
            new = change.after
            if not new or change.before:
                continue
            if new.id.class_name in _AUTHENTICATING and not past.own.get(new.id):
                self._created.setdefault(new.id, new)

    def without_new_ones(self) -> "Maintainers":
        """Return the maintainers as they authenticate without what the transaction creates."""
        return Maintainers(self._past, [], self._credentials) if self._created else self

    def created(self) -> dict[Name, Version]:
        """Return the maintainers that this transaction creates."""
        new = (version for version in self._created.values() if version.id.class_name == "mntner")
        return {Name(version.source, version.id.key): version for version in new}

    def one_of(
        self, candidates: Iterable[Name], role: str, roles: Mapping[Name, str] | None = None
    ) -> Finding:
        """Return the consent of the first of `candidates` who authenticates, or a refusal.

        `role` says why they have a say, such as "its mnt-by". `roles` can say it for each one.
        """
        # Our own first, so that no repository becomes a dependency without need.
        ordered = sorted(candidates, key=lambda name: name.source != self._past.source)
        if not ordered:
            return Refused(f"{role} names no maintainer")

        def consent(name: Name) -> Finding:
            finding = self.authenticate(name)
            if isinstance(finding, Allowed) and finding.grants:
                return finding.in_role(roles[name] if roles else role)
            return finding

        finding = any_of(map(consent, ordered))
        if isinstance(finding, Refused):
            reason = f"no maintainer in {role} authenticated: {finding.reason}"
            return Refused(reason, maintainers=tuple(ordered))
        return finding

    def own(self, version: Version) -> bool:
        """Return whether one of an object's own maintainers has authenticated."""
        return isinstance(self.one_of(owners_of(version), "its mnt-by"), Allowed)

    def exists(self, name: Name) -> bool:
        """Return whether a maintainer exists. One in another repository is assumed to exist."""
        return name.source != self._past.source or isinstance(self._find("mntner", name), Version)

    def any_registered(self, named: Iterable[Name]) -> Finding:
        """Return the consent of any maintainer at all (RFC 2725 §9.6), asking `named` first."""
        role = "the repository, as the object has no mnt-by"
        claimed = [name for name in self._credentials.password_claims if self.exists(name)]
        consent = self.one_of([*named, *claimed], role)
        if isinstance(consent, Refused):
            consent = self.one_of(self._holders_of_the_signing_keys, role)
        if isinstance(consent, Refused):
            return Refused(
                "an object without mnt-by is deleted only by a registered maintainer; sign with "
                "its key, or name it in a mnt-by of the deletion and give its password"
            )
        return consent

    @cached_property
    def _holders_of_the_signing_keys(self) -> list[Name]:
        source, own = self._past.source, self._past.own
        issuers = self._credentials.issuers
        keys = [
            key_cert.id.key
            for key_cert in (own.of_class("key-cert") if issuers else ())
            if not issuers.isdisjoint(key_ids(key_cert.certif))
        ]
        wanted = [reference("auth", name) for key in keys for name in (key, f"{source}::{key}")]
        holders = own.referring(wanted) if wanted else ()
        return [
            Name(source, holder.id.key) for holder in holders if holder.id.class_name == "mntner"
        ]

    def authenticate(self, name: Name) -> Finding:
        """Return whether the credentials satisfy one of a maintainer's `auth` attributes."""
        if name not in self._findings:
            self._findings[name] = self._authenticate(name)
        return self._findings[name]

    def _authenticate(self, name: Name) -> Finding:
        maintainer = self._find("mntner", name)
        if not isinstance(maintainer, Version):
            return maintainer
        finding = any_of(self._methods(name, maintainer), ", ")
        if isinstance(finding, Refused):
            why = finding.reason or "it has no auth attribute"
            finding = Refused(f"{name} (version {maintainer.sequence}): {why}")
        return resting_on(finding, maintainer)

    def _find(self, class_name: str, name: Name) -> Version | Finding:
        """Return the object with this name, or the finding that follows from not having it."""
        try:
            object_id = ObjectId(class_name, parse_key(class_name, name.key)[0])
            parse_key(class_name, name.source)
        except RpslError:
            return Refused(f"{quoted(str(name))} cannot be the name of a {class_name}")
        if name.source not in self._past.views:
            return Refused(f"{name} is in {name.source}, {self._past.invisible}")
        if self._past.is_private(name.source, class_name):
            return Refused(f"{object_id} is private, so no mirror could check its auth")
        view = self._past.consult(name.source)
        if view is None:
            return unchecked(str(name))
        version = view.get(object_id)
        if version is None and name.source == self._past.source:
            version = self._created.get(object_id)
        return version or Refused(f"{class_name} {name} does not exist at {view.sequence}")

    def _methods(self, name: Name, maintainer: Version) -> Iterator[Finding]:
        """Yield a finding for each `auth` of a maintainer and its persons and roles (§10.1)."""
        grant = Grant("", str(name), maintainer.sequence, "")
        # A chain leads from the maintainer, through persons and roles, to an object with `auth`.
        chains: dict[object, tuple[Version, ...]] = {(name.source, maintainer.id): (maintainer,)}
        waiting = list(chains.values())
        passwords: dict[str, tuple[Version, ...]] = {}
        for chain in waiting:  # grows as it is walked
            home = chain[-1].source
            for value in dict.fromkeys(chain[-1].obj.values("auth")):
                if named_contact := auth.contact(value):
                    contact = self._find(named_contact[0], Name.parse(named_contact[1], home))
                    if not isinstance(contact, Version):
                        yield contact
                    elif (contact.source, contact.id) not in chains and len(chains) <= MAX_CONTACTS:
                        chains[contact.source, contact.id] = (*chain, contact)
                        waiting.append((*chain, contact))
                elif auth.password_scheme(value) and home == self._past.source:
                    passwords.setdefault(value, chain)
                else:
                    yield resting_on(self._method(value, home, grant), *chain)
        # Last, since hashing is slow and a wrong password counts against the submitter.
        if passwords and name.source == self._past.source:
            if maintainer.id in self._created and not self._anyone_has_authenticated:
                yield Refused("it is new, and its referrer has not authenticated")
                return
            matched = self._credentials.password_for(name, list(passwords))
            if isinstance(matched, Refused):
                yield matched
            else:
                by_password = grant._replace(method=str(auth.password_scheme(matched)))
                yield resting_on(Allowed((by_password,)), *passwords[matched])
        elif self._credentials.claims_password(name) and name.source == self._past.source:
            yield Refused("a password is claimed for it, but it has none")

    @property
    def _anyone_has_authenticated(self) -> bool:
        """Whether any maintainer has authenticated so far.

        Until then no new maintainer's password is tried, or a stranger could make us compute hashes
        of their own choosing.
        """
        return any(isinstance(finding, Allowed) for finding in self._findings.values())

    def _method(self, value: str, home: str, grant: Grant) -> Finding:
        if key_name := auth.key_name(value):
            return self._pgp_key(Name.parse(key_name, home), grant)
        if auth.password_scheme(value):
            return Refused(f"{self._past.source} cannot vouch for another repository's password")
        if value.upper() != "NONE":
            return Refused("a method of its own cannot be checked by a mirror")
        if self._credentials.allow_none:
            return Allowed((grant._replace(method="NONE"),))
        return Refused("NONE does not count while allow_auth_none is off")

    def _pgp_key(self, name: Name, grant: Grant) -> Finding:
        """Judge whether the key in a key-cert has signed.

        The name only says where to look: the key is whatever that version of the key-cert holds.
        """
        key_cert = self._find("key-cert", name)
        if not isinstance(key_cert, Version):
            return key_cert
        try:
            certificate = self._credentials.verifier.precomputed.read_certificate(key_cert.certif)
        except OpenPgpError as error:
            return Refused(f"{name.key} is unusable, as {error}")
        # A new key-cert has to be named after its key (RFC 2726 §2.1). Otherwise any key could
        # take the place of one that a maintainer names but that does not exist.
        if (
            key_cert.sequence > self._past.own.sequence
            and key_cert.source == self._past.source
            and certificate.name != name.key
        ):
            return Refused(f"the new {name.key} holds the key {certificate.name}")
        result = self._credentials.signed_by(certificate)
        if isinstance(result, Verified):
            proof = grant._replace(
                method=name.key, key_sequence=key_cert.sequence, fingerprint=certificate.fingerprint
            )
            return resting_on(Allowed((proof,)), key_cert)
        if result.by_these_keys:
            return Refused(f"{name.key}: {result.reason}")
        return Refused(self._credentials.unreadable or f"{name.key} did not sign")
