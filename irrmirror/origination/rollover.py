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
    added: Certificate | None = None
    revoked: Certificate | None = None  # with its revocation
    successor: Signer | None = None  # if the key that is revoked is the one in use
    cosigners: Sequence[Callable[[bytes], bytes]] = ()  # for the objects' maintainer
    password: bytes | None = field(default=None, repr=False)
    force: bool = False


class Publication:
    """One change in one repository, inside the caller's database transaction."""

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
        """Returns the number of the transaction."""
        writer, change, replicator = self._writer, self._change, self._replicator
        progress = survey(self._connection, [self._name])[self._name]
        if (progress.is_proven_behind or progress.holding.count) and not change.force:
            raise IrrmirrorError(
                f"{self._name} is behind its own mirrors; let it catch up, or insist with --force"
            )
        if change.force and change.revoked:  # a stolen key cannot wait for a mirror
            writer.before = replace(writer.before, restored=None)
        require_fit_to_issue(writer)
        signers = [active := replicator.signer_for(writer.keys)]
        if added := change.added:
            writer.keys.apply(lambda point: point.trust(added))
        if change.successor:
            self._require_accepted(change.successor.certificate)
            active_refresh.issue(
                writer, active
            )  # ends the hold-down on mirrors that still lack that
            signers.append(change.successor)
        try:
            replicator.signer = signers[-1]
            refusal = self._submit([each.sign for each in signers])
        finally:
            replicator.signer = active
        if refusal:
            self._revoke_regardless(refusal, signers[-1])
        replicator.flush(self._connection, writer)
        return writer.sequence

    def _require_accepted(self, successor: Certificate) -> None:
        point, listed = self._writer.keys.point, listed_keys(self._writer.view, self._name) or ()
        anchor = point.anchors.get(successor.fingerprint)
        if not (anchor and anchor.is_trusted):
            raise IrrmirrorError(f"{successor.fingerprint} is no stand-by key of {self._name}")
        # Mirrors start their clocks a little after ours.
        ready = anchor.since + point.policy.add_hold_down * 31 / 30
        is_listed = any(each.fingerprint == successor.fingerprint for each in listed)
        if not self._change.force and (point.now < ready or not is_listed):
            when = f"until {format_iso(ready)}" if is_listed else "as it is not listed"
            raise IrrmirrorError(
                f"mirrors of {self._name} do not trust {successor.fingerprint} {when}. With "
                "--force, each of them stops until its operator accepts that key by hand"
            )

    def _submit(self, signers: list[Callable[[bytes], bytes]]) -> str | None:
        """Returns why it was refused, if it was."""
        now, change, passwords = self._writer.now, self._change, PasswordChecker()
        text = b"\n".join([*self._objects(), meta_object(("timestamp", format_timestamp(now)))])
        proofs = [signature_attribute(sign(text)) for sign in (*signers, *change.cosigners)]
        proofs += [b"signature: %s\n" % change.password] if change.password else []
        submission = Submission(b"\n".join([text, *proofs]), now)
        decision = self._connection, self._writer, self._replicator, passwords, submission, False
        while True:
            try:
                result = Decision(*decision).make()
            except NeedsHashingError as need:
                passwords.check(submission, need.maintainer, need.hashes)
            except RefusalError as error:
                return str(error)
            else:
                return None if isinstance(result, Accepted) else result.reason

    def _revoke_regardless(self, refusal: str, signer: Signer) -> None:
        """A thief may have taken the maintainer over. Mirrors heed a revocation all the same."""
        revoked = self._change.revoked
        if not (revoked and self._change.force):
            insist = ", or publish the revocation alone with --force" * bool(revoked)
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
        added, revoked = self._change.added, self._change.revoked
        before, names = listed_names(self._repository.obj), self._listed()
        for name in before:
            if name not in names:
                self.remarks.append(f"{name} is taken off the list of keys.")
        yield from map(self._key_cert, filter(None, (added, revoked)))
        obj = _with_values(self._repository.obj, "repository-cert", names)
        if revoked and self._change.successor:
            new = self._change.successor.certificate.name
            values = obj.values("response-auth-type")
            obj = _with_values(
                obj, "response-auth-type", [new if v.upper() == revoked.name else v for v in values]
            )
        yield obj.text
        for maintainer in self._maintainers_by(before):
            auth = maintainer.obj.values("auth")
            kept = [v for v in auth if not (revoked and v.upper() == revoked.name)]
            kept += [added.name] if added and added.name not in map(str.upper, auth) else []
            if kept and kept != auth:
                yield _with_values(maintainer.obj, "auth", kept).text

    def _listed(self) -> list[str]:
        """Revoked keys stay for the remove hold-down. A revocation sweeps strangers' keys out."""
        change, point = self._change, self._writer.keys.point
        ours = {each.name for each in point.trusted}
        outdated: set[str] = set()
        for anchor in point.anchors.values():
            if anchor.is_revoked:
                is_recent = point.now < anchor.since + point.policy.remove_hold_down
                (ours if is_recent else outdated).add(anchor.certificate.name)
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
        names = list(dict.fromkeys([*names, *(each.name for each in keys if each)]))
        if len(names) > MAX_LISTED_KEYS:
            raise IrrmirrorError(f"mirrors read only {MAX_LISTED_KEYS} keys of a repository")
        return names

    def _maintainers_by(self, key_names: Collection[str]) -> Iterator[Version]:
        """Those of the repository object that authenticate with the repository's own keys."""
        for source, key in self._repository.names("mnt-by"):
            found = source == self._name and self._writer.view.get(ObjectId("mntner", key))
            if found and any(each.upper() in key_names for each in found.obj.values("auth")):
                yield found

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
    """In the place of the first attribute of that name."""
    lines, new = [], b"".join(attribute_text(name, value) for value in values)
    for attribute in obj.attributes():
        if attribute.name != name:
            lines.append(attribute.text.removesuffix(b"\n") + b"\n")
        else:
            lines, new = [*lines, new], b""
    return RpslObject(b"".join([*lines, new]))
