"""The evidence file, and how anyone checks it with no node, no database and no network."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from irrmirror.authorization.overlay import Overlay
from irrmirror.errors import IrrmirrorError, printable
from irrmirror.replication.admission import origin_signer
from irrmirror.replication.dependencies import Moment, OtherRepositories, Wait
from irrmirror.replication.history import History
from irrmirror.replication.recheck import Checker
from irrmirror.replication.transaction import Transaction, read_transaction
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import read_record
from irrmirror.rpsl.versions import Version
from irrmirror.settings import SourceSettings
from irrmirror.sources.source import Source
from irrmirror.store.snapshots import Snapshot
from irrmirror.textfile import unmarked
from irrmirror.trust.certificates import Certificate, read_certificate
from irrmirror.trust.verification import Unverified
from irrmirror.upkeep.digest import object_digest
from irrmirror.wire.body import Dependency
from irrmirror.wire.envelope import Envelope, open_envelope

MAX_EVIDENCE_BYTES = 256 << 20


def as_text(data: bytes) -> str:
    """Return bytes as text for JSON, with one character for each, as signatures need them all."""
    return data.decode("latin-1")


def _as_bytes(text: str) -> bytes:
    return text.encode("latin-1", "replace")


class StoredObject(BaseModel):
    """One version of an object, as the mirror had it."""

    text: str
    version: int
    integrity: Integrity
    is_doubtful: bool | None = None  # if it is not said, whatever is not `authorized` is


class Known(BaseModel):
    """What the mirror knew of one repository."""

    keys: list[str]
    sequence: int = 0
    digest: str | None = None
    objects: list[StoredObject] = []  # all that the rules looked at
    transactions: list[str] = []  # that wrote them, or that is replayed
    last_active: dict[str, datetime] = {}
    expire: timedelta = timedelta()  # this and the next two: as in `Moment`
    reached: datetime | None = None
    hidden_at: datetime | None = None
    private_classes: list[str] = []
    # The rest is only for the accused repository, and is as in `History`.
    time: AwareDatetime | None = None
    last_dependencies: dict[str, int] = {}
    carried_by: int | None = None


class Evidence(BaseModel):
    """The contents of an evidence file: signed transactions, and what it takes to judge them."""

    format: Literal["irrmirror-evidence-1"] = "irrmirror-evidence-1"
    kind: Literal["fork", "failure"]
    source: str
    sequence: int
    transactions: list[str] = Field(min_length=1)
    rules: dict[str, Any]
    repositories: dict[str, Known]


@dataclass
class Conclusion:
    """What the evidence proves, and the provisos: what rests only on the mirror's word or rules."""

    finding: str
    keys: dict[str, str] = field(default_factory=dict)  # each that it rests on, and whose it is
    provisos: list[str] = field(default_factory=list)


def read_evidence(path: Path) -> Evidence:
    with path.open("rb") as file:
        data = file.read(MAX_EVIDENCE_BYTES + 1)
    if len(data) > MAX_EVIDENCE_BYTES:
        raise IrrmirrorError(f"{path} is longer than {MAX_EVIDENCE_BYTES} bytes")
    try:
        return Evidence.model_validate_json(unmarked(data))
    except ValidationError as error:
        first = error.errors()[0]
        cause = printable(f"{'.'.join(map(str, first['loc']))} {first['msg']}".strip())
        raise IrrmirrorError(f"{path} is no evidence file: {cause[:200]}") from None


class _EmptyView:
    """A view without objects. Those in the file are laid over it."""

    def __init__(self, sequence: int) -> None:
        self.sequence = sequence

    def get(self, object_id: ObjectId) -> None:
        return None

    def covering(self, class_name: str, span: Span) -> list[Version]:
        return []

    within = covering

    def referring(self, references: Collection[str], /) -> Iterable[Version]:
        return []

    def of_class(self, class_name: str) -> Iterable[Version]:
        return []

    def last_active(self, maintainer: str) -> None:
        return None


class _RecordedRepositories(OtherRepositories):
    """The other repositories as the file records them, in place of a database."""

    def __init__(self, moments: dict[str, Moment], known: dict[str, Known]) -> None:
        self._recorded = moments
        self._known = known

    def private_classes(self, name: str) -> Collection[str]:
        return self._known[name].private_classes

    def wait_for(self, claim: Dependency) -> Wait | None:
        return None

    def moment(self, name: str, sequence: int) -> Moment:
        moment = self._recorded.get(name)
        if moment is None or not (moment.hidden_by or moment.view.sequence == sequence):
            raise IrrmirrorError(f"it lacks {name} at {sequence}, on which the transaction depends")
        return moment


class EvidenceCheck:
    """Checks an evidence file. Each method raises if the evidence does not hold."""

    def __init__(self, evidence: Evidence, own_keys: Sequence[Certificate]) -> None:
        """Read the file's keys and rules. `own_keys` replace its keys of the accused repository."""
        self._evidence = evidence
        self._keys = {
            name: [read_certificate(_as_bytes(armor)) for armor in known.keys]
            for name, known in evidence.repositories.items()
        }
        self._keys[evidence.source] = list(own_keys) or self._keys.get(evidence.source, [])
        try:
            self._settings = SourceSettings.model_validate(evidence.rules | {"keys": ["-"]})
        except ValidationError:
            raise IrrmirrorError("its rules are not ones that we know") from None
        self._conclusion = Conclusion("")

    def conclude(self) -> Conclusion:
        """Verify the signatures, confirm the fork or the failure, and return what is proven."""
        evidence = self._evidence
        envelopes = [self._signed(evidence.source, text) for text in evidence.transactions]
        subject = f"{evidence.source} {evidence.sequence}"
        if any(envelope.label.sequence != evidence.sequence for envelope in envelopes):
            raise IrrmirrorError(f"it holds another transaction than {subject}")
        count = len({envelope.digest for envelope in envelopes})
        if evidence.kind == "failure":
            self._conclusion.finding = (
                f"{subject} is signed, and fails: {self._failure(envelopes[0])}"
            )
        elif count > 1:
            self._conclusion.finding = f"{count} different transactions are signed as {subject}"
        else:
            raise IrrmirrorError("its transactions are one and the same")
        return self._conclusion

    def _signed(self, name: str, text: str) -> Envelope:
        """Return a transaction's envelope if the repository `name` has signed it. Note the key."""
        envelope = open_envelope(_as_bytes(text))
        result = origin_signer(envelope, Source(name, self._settings, ()), self._keys[name])
        if isinstance(result, Unverified) or envelope.label.source != name:
            why = result.reason if isinstance(result, Unverified) else f"it is not of {name}"
            raise IrrmirrorError(f"{envelope.label}: {why}")
        self._conclusion.keys[result.certificate.fingerprint] = name
        return envelope

    def _failure(self, envelope: Envelope) -> str:
        """Judge a transaction by the objects in the file, and return the reason why it fails."""
        name, at = self._evidence.source, envelope.label.sequence - 1
        moments, carriers = {}, {}
        for repository, known in self._evidence.repositories.items():
            proofs = [
                read_transaction(self._signed(repository, text), strict=False)
                for text in known.transactions
            ]
            hidden = (
                Snapshot(known.sequence, known.hidden_at, None, None) if known.hidden_at else None
            )
            view = self._view(repository, known, proofs)
            moments[repository] = Moment(view, known.expire, known.reached, hidden)
            if repository == name:
                carriers = {
                    proof.submission: proof.envelope.label.sequence
                    for proof in proofs
                    if proof.submission and proof.envelope.label.sequence <= at
                }
        others = _RecordedRepositories(moments, self._evidence.repositories)
        own = others.moment(name, at).view
        transaction = read_transaction(envelope, self._settings.syntax == "strict")
        history = self._history(self._evidence.repositories[name], carriers, transaction)
        checker = Checker(Source(name, self._settings, ()), own, others, history)
        verdict = checker.verdict(transaction, is_seed=False)
        if isinstance(verdict, Wait) or verdict.passed:
            raise IrrmirrorError(f"the transaction does not fail: {verdict.reason}")
        rules = self._settings
        self._conclusion.provisos.append(
            f"The rules are {rules.authorization}, with {rules.syntax} syntax."
        )
        if rules.depends_on is not None:
            allowed = ", ".join(rules.depends_on) or "no other repository"
            self._conclusion.provisos.append(f"The mirror lets {name} depend on {allowed}.")
        return verdict.reason

    def _history(self, known: Known, carriers: dict[bytes, int], accused: Transaction) -> History:
        """Return the accused repository's history, as the file states it.

        Each fact that no signed transaction in the file shows becomes a proviso.
        """
        name, provisos = self._evidence.source, self._conclusion.provisos
        if known.time and known.time > accused.envelope.label.timestamp:
            provisos.append(f"That an earlier label says {known.time} is the mirror's word.")
        for claim in accused.dependencies:
            last = known.last_dependencies.get(claim.source, 0)
            if last > claim.sequence:
                provisos.append(
                    f"That {name} had named {claim.source} {last} is the mirror's word."
                )
        if known.carried_by and accused.submission and accused.submission not in carriers:
            carriers[accused.submission] = known.carried_by
            provisos.append(f"That {name} {known.carried_by} had this text is the mirror's word.")
        return History(known.time, lambda _: 0, carriers, dict(known.last_dependencies))

    def _view(self, name: str, known: Known, proofs: list[Transaction]) -> Overlay:
        """Return a view of one repository's objects in the file, checked against its `proofs`."""
        view, unsigned = Overlay(_EmptyView(known.sequence)), 0
        view.activity.update(known.last_active)
        signed = {
            (proof.envelope.label.sequence, object_digest(record.obj.text))
            for proof in proofs
            for record in proof.records
        }
        numbers = {proof.envelope.label.sequence for proof in proofs}
        for stored in known.objects:
            record = read_record(RpslObject(_as_bytes(stored.text)), name)
            if (stored.version, object_digest(record.obj.text)) not in signed:
                if stored.version in numbers:
                    raise IrrmirrorError(f"{name} {stored.version} does not hold its {record.id}")
                unsigned += 1
            is_doubtful = (
                stored.integrity is not Integrity.AUTHORIZED and stored.is_doubtful is not False
            )
            version = Version(
                name, record.id, record.obj, stored.version, stored.integrity, is_doubtful
            )
            view.put(record, version)
        self._conclusion.provisos.append(
            f"Of {len(known.objects)} objects of {name} that were consulted, "
            f"{len(known.objects) - unsigned} come with their signed transaction. That these were "
            f"the objects at {known.sequence} is the mirror's word: compare its digest, "
            f"{known.digest}, with `irrmirror digest {name} --at {known.sequence}` on another."
        )
        return view
