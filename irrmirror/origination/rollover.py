"""Publishes changes to a repository's own keys (RFC 5011 §6)."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from irrmirror.errors import IrrmirrorError
from irrmirror.key_tracking.key_lists import MAX_LISTED_KEYS, listed_keys, listed_names
from irrmirror.origination import active_refresh
from irrmirror.origination.decision import Decision
from irrmirror.origination.generated_values import key_attributes
from irrmirror.origination.issuing import require_fit_to_issue
from irrmirror.origination.passwords import NeedsHashingError, PasswordChecker
from irrmirror.origination.submission import Accepted, RefusalError, Submission
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject, attribute_text
from irrmirror.rpsl.times import format_iso, format_timestamp
from irrmirror.rpsl.versions import Version
from irrmirror.sources.progress import survey
from irrmirror.store import Connection, sources
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.signing import Signer
from irrmirror.wire.writers import meta_object, signature_attribute


@dataclass(frozen=True, slots=True)
class KeyChange:
    """A key to add or to revoke, with the credentials that authorize the change."""

    added: Certificate | None = None
    revoked: Certificate | None = None  # with its revocation
    successor: Signer | None = None  # if the key that is revoked is the one in use
    cosigners: Sequence[Callable[[bytes], bytes]] = ()  # for the objects' maintainer
    password: bytes | None = field(default=None, repr=False)
    force: bool = False


class Publication:
    """Publishes one key change in one repository, inside the caller's database transaction."""

    def __init__(
        self, connection: Connection, replicator: Replicator, name: str, change: KeyChange
    ) -> None:
        sources.lock(connection, replicator.ids[name])
        self.remarks: list[str] = []
        self._connection = connection
        self._replicator = replicator
        self._name = name
        self._change = change
        self._writer: Writer = replicator.writer(connection, name)
        repository = self._writer.view.get(ObjectId("repository", name))
        if repository is None:
            raise IrrmirrorError(f"{name} has no repository object to list its keys in")
        self._repository = repository

    def make(self) -> int:
        """Issue the transaction that changes the keys, and return its sequence number."""
        writer, change, replicator = self._writer, self._change, self._replicator
        progress = survey(self._connection, [self._name])[self._name]
        if (progress.is_proven_behind or progress.holding.count) and not change.force:
            raise IrrmirrorError(
                f"{self._name} is behind its own mirrors; let it catch up, or insist with --force"
            )
        if change.force and change.revoked:  # a stolen key cannot wait for a mirror
            writer.before = replace(writer.before, restored=None)
        require_fit_to_issue(writer)
        active = replicator.signer_for(writer.keys)
        signers = [active]
        if added := change.added:
            writer.keys.apply(lambda point: point.trust(added))
        if change.successor:
            self._require_accepted(change.successor.certificate)
            # This ends the successor's hold-down on mirrors that still wait for a transaction.
            active_refresh.issue(writer, active)
            signers.append(change.successor)
        try:
            replicator.signer = signers[-1]
            refusal = self._submit([signer.sign for signer in signers])
        finally:
            replicator.signer = active
        if refusal:
            self._revoke_regardless(refusal, signers[-1])
        replicator.flush(self._connection, writer)
        return writer.sequence

    def _require_accepted(self, successor: Certificate) -> None:
        """Raise an error unless the successor is a stand-by key that mirrors trust by now.

        With `force`, it only has to be a stand-by key.
        """
        point, listed = self._writer.keys.point, listed_keys(self._writer.view, self._name) or ()
        anchor = point.anchors.get(successor.fingerprint)
        if not (anchor and anchor.is_trusted):
            raise IrrmirrorError(f"{successor.fingerprint} is no stand-by key of {self._name}")
        # Mirrors start their clocks a little after ours.
        ready = anchor.since + point.policy.add_hold_down * 31 / 30
        is_listed = any(key.fingerprint == successor.fingerprint for key in listed)
        if not self._change.force and (point.now < ready or not is_listed):
            when = f"until {format_iso(ready)}" if is_listed else "as it is not listed"
            raise IrrmirrorError(
                f"mirrors of {self._name} do not trust {successor.fingerprint} {when}. With "
                "--force, each of them stops until its operator accepts that key by hand"
            )

    def _submit(self, signers: list[Callable[[bytes], bytes]]) -> str | None:
        """Submit the changed objects as any submitter would. Return why not, if it is refused."""
        now, change, passwords = self._writer.now, self._change, PasswordChecker()
        text = b"\n".join([*self._objects(), meta_object(("timestamp", format_timestamp(now)))])
        proofs = [signature_attribute(sign(text)) for sign in (*signers, *change.cosigners)]
        if change.password:
            proofs.append(b"signature: %s\n" % change.password)
        submission = Submission(b"\n".join([text, *proofs]), now)
        while True:
            try:
                result = Decision(
                    self._connection,
                    self._writer,
                    self._replicator,
                    passwords,
                    submission,
                    sends_mail=False,
                ).make()
            except NeedsHashingError as need:
                passwords.check(submission, need.maintainer, need.hashes)
            except RefusalError as error:
                return str(error)
            else:
                return None if isinstance(result, Accepted) else result.reason

    def _revoke_regardless(self, refusal: str, signer: Signer) -> None:
        """After a refusal, publish the revocation alone if `force` is set, or else raise.

        A thief may have taken the maintainer over. Mirrors apply a revocation even so.
        """
        revoked = self._change.revoked
        if not (revoked and self._change.force):
            insist = ", or publish the revocation alone with --force" if revoked else ""
            raise IrrmirrorError(
                f"{self._name} refuses the change: {refusal}\n"
                f"add its maintainer's --key or --password{insist}"
            )
        active_refresh.issue(self._writer, signer, [self._key_cert(revoked)])
        self.remarks = [
            f"Only the revocation is published, as the rest was refused: {refusal}",
            "The list of keys is as it was, and mirrors learn no key from it as it stands.",
        ]

    def _objects(self) -> Iterator[bytes]:
        """Yield the key-certs, the repository object and the maintainers that are to change."""
        added, revoked = self._change.added, self._change.revoked
        before, names = listed_names(self._repository.obj), self._names_to_list()
        for name in before:
            if name not in names:
                self.remarks.append(f"{name} is taken off the list of keys.")
        yield from map(self._key_cert, filter(None, (added, revoked)))
        obj = _with_values(self._repository.obj, "repository-cert", names)
        if revoked and self._change.successor:
            new = self._change.successor.certificate.name
            values = obj.values("response-auth-type")
            obj = _with_values(
                obj,
                "response-auth-type",
                [new if value.upper() == revoked.name else value for value in values],
            )
        yield obj.text
        for maintainer in self._maintainers_using(before):
            auth = maintainer.obj.values("auth")
            kept = [value for value in auth if not (revoked and value.upper() == revoked.name)]
            if added and added.name not in map(str.upper, auth):
                kept.append(added.name)
            if kept and kept != auth:
                yield _with_values(maintainer.obj, "auth", kept).text

    def _names_to_list(self) -> list[str]:
        """Return the key-certs that the repository object is to list.

        Revoked keys stay for the remove hold-down. A revocation also takes every key that is not
        ours off the list.
        """
        change, point = self._change, self._writer.keys.point
        ours = {key.name for key in point.trusted}
        outdated: set[str] = set()
        for anchor in point.anchors.values():
            if anchor.is_revoked:
                if point.now < anchor.since + point.policy.remove_hold_down:
                    ours.add(anchor.certificate.name)
                else:
                    outdated.add(anchor.certificate.name)
        names = [
            name
            for name in listed_names(self._repository.obj)
            if name in ours or not (change.revoked or name in outdated)
        ]
        keys = (
            self._replicator.signer and self._replicator.signer.certificate,
            change.revoked,
            change.added,
        )
        names = list(dict.fromkeys([*names, *(key.name for key in keys if key)]))
        if len(names) > MAX_LISTED_KEYS:
            raise IrrmirrorError(f"mirrors read only {MAX_LISTED_KEYS} keys of a repository")
        return names

    def _maintainers_using(self, key_names: Collection[str]) -> Iterator[Version]:
        """Yield the repository object's maintainers that authenticate with one of these keys."""
        for source, key in self._repository.names("mnt-by"):
            if source != self._name:
                continue
            maintainer = self._writer.view.get(ObjectId("mntner", key))
            if maintainer and any(
                value.upper() in key_names for value in maintainer.obj.values("auth")
            ):
                yield maintainer

    def _key_cert(self, key: Certificate) -> bytes:
        attributes = {"key-cert": [key.name], **key_attributes(key)} | {
            "certif": key.armor.strip().splitlines(),
            "mnt-by": self._repository.obj.values("mnt-by"),
            "source": [self._name],
        }
        return b"".join(
            attribute_text(name, value) for name, values in attributes.items() for value in values
        )


def _with_values(obj: RpslObject, name: str, values: Sequence[str]) -> RpslObject:
    """Return a copy in which the attribute `name` has these values.

    They stand in the place of the first attribute of that name, or else at the end.
    """
    replacement = b"".join(attribute_text(name, value) for value in values)
    lines = []
    for attribute in obj.attributes():
        if attribute.name != name:
            lines.append(attribute.text.removesuffix(b"\n") + b"\n")
        else:
            lines.append(replacement)
            replacement = b""
    return RpslObject(b"".join([*lines, replacement]))
