"""The objects that a new repository starts with (RFC 2725 §9.9, appendix B)."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError
from irrmirror.origination.generated_values import key_attributes
from irrmirror.origination.originator import Originator
from irrmirror.origination.submission import Accepted, Rejected, Submission
from irrmirror.replication.replicator import Replicator
from irrmirror.rpsl.objects import attribute_text
from irrmirror.rpsl.times import format_timestamp
from irrmirror.trust.certificates import Certificate
from irrmirror.wire.writers import meta_object, signature_attribute


@dataclass(frozen=True, slots=True)
class Charter:
    """The facts from which a new repository's first objects are written."""

    name: str
    email: str
    host: str
    submit_port: int
    repository_key: Certificate
    maintainer_key: Certificate
    root: str | None  # the repository above this one, if this is not a root itself

    @property
    def maintainer(self) -> str:
        return f"MAINT-{self.name}"

    @property
    def contact(self) -> str:
        return f"NOC1-{self.name}"

    def objects(self) -> Iterator[bytes]:
        """Yield its maintainer, keys and `repository` object, and for a root all resources."""
        auth = self.maintainer_key.name
        yield self.text(
            "mntner", self.maintainer, auth=auth, upd_to=self.email, referral_by=self.maintainer
        )
        distinct_keys = {key.name: key for key in (self.repository_key, self.maintainer_key)}
        for key in distinct_keys.values():
            yield self.text(
                "key-cert", key.name, **key_attributes(key), certif=key.armor.strip().splitlines()
            )
        yield self._repository(self.name)
        if self.root:
            yield self._repository(
                "ROOT", delegated=self.root, remarks="Points to the root repository."
            )
        else:
            yield self.text("as-block", "AS0 - AS4294967295")
            yield self.text("inetnum", "0.0.0.0 - 255.255.255.255", status="ALLOCATED")
            yield self.text("inet6num", "::/0", status="ALLOCATED")

    def text(self, class_name: str, key: str, /, **attributes: str | list[str]) -> bytes:
        """Write an object that the repository's own maintainer maintains."""
        lines = [attribute_text(class_name, key)]
        for name, values in (attributes | {"mnt_by": self.maintainer, "source": self.name}).items():
            listed = values if isinstance(values, list) else [values]
            lines += [attribute_text(name.replace("_", "-"), value) for value in listed]
        return b"".join(lines)

    def _repository(self, name: str, **more: str) -> bytes:
        return self.text(
            "repository",
            name,
            **more,
            query_address=f"whois://{self.host}",
            response_auth_type=self.repository_key.name,
            submit_address=f"rps-query://{self.host}:{self.submit_port}",
            submit_auth_type="pgp-key, bcrypt-pw",
            repository_cert=self.repository_key.name,
            expire="0000 04:00:00",
            heartbeat_interval="0000 00:10:00",
            admin_c=self.contact,
            tech_c=self.contact,
        )


def issue_first_transaction(replicator: Replicator, charter: Charter) -> None:
    """Sign the charter's objects with the node's key, and submit them."""
    assert replicator.signer is not None
    now = datetime.now(UTC)
    text = b"\n".join([*charter.objects(), meta_object(("timestamp", format_timestamp(now)))])
    text += b"\n" + signature_attribute(replicator.signer.sign(text))
    (result,) = Originator(replicator).process(charter.name, [Submission(text, now)])
    if not isinstance(result, Accepted):
        why = result.reason if isinstance(result, Rejected) else "it is in use"
        raise IrrmirrorError(f"{charter.name} cannot be founded: {why}")
