"""Decides whether a set of files is a whole, genuine snapshot, before any of it is loaded."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from irrmirror.intake.files import Unpacked, unpack
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.paragraphs import spans, without_banner
from irrmirror.snapshot import summary
from irrmirror.snapshot.sets import SnapshotError, SnapshotSet, signatures_of
from irrmirror.sources.source import Source
from irrmirror.store.summaries import Carried, Summary
from irrmirror.textfile import unmarked
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.verification import Unverified, Verified
from irrmirror.wire.envelope import Label, read_label
from irrmirror.wire.values import MAX_META_OBJECT_BYTES

_MAX_SIGNATURE_BYTES = 1 << 20
_HEADER = re.compile(rb"^# snapshot of (\S+) at sequence ([0-9]{1,20})\r?$", re.MULTILINE)
_CLASSES = re.compile(rb"^# one of the files for: ([a-z0-9 -]+)\r?$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class CheckedSet:
    """A snapshot's files, unpacked and checked, and ready to be loaded."""

    source: Source
    label: Label
    files: list[tuple[Unpacked, Integrity]]  # each with the most that its objects can claim
    signed_by: str | None
    summary: tuple[Summary, list[Carried]] | None = None


def check_set(
    snapshot_set: SnapshotSet,
    source: Source,
    keys: Sequence[Certificate],
    scratch: Path,
    unsigned: bool,
) -> CheckedSet:
    """Unpack a snapshot's files, and raise unless they are whole, genuine and belong together.

    `keys` are the repository's own. With `unsigned`, a signature may be missing.
    """
    paths = [snapshot_set.label, *snapshot_set.data]
    label_file, *files = (unpack(path, scratch) for path in paths)
    label = _label(label_file, source.name)
    for file in files:
        if not file.ends_with_eof():
            raise SnapshotError(f"{file.original} is cut off: it does not end with '# eof'")
    signers = [_signer(file, source, keys, label, unsigned) for file in (label_file, *files)]
    for file in files:
        _check_header(file, label, snapshot_set)
    at_most = label.integrity if source.is_replicated else Integrity.LEGACY
    return CheckedSet(
        source,
        label,
        [(file, at_most) for file in files],
        signers[-1] if all(signers) else None,
        summary.read(files, label.sequence) if source.is_replicated else None,
    )


def _label(file: Unpacked, source: str) -> Label:
    text = file.head(MAX_META_OBJECT_BYTES)
    paragraphs = filter(None, (without_banner(text[start:end]) for start, end in spans(text)))
    try:
        label = read_label(RpslObject(next(paragraphs, b"")))
    except RpslError as error:
        raise SnapshotError(f"{file.original} cannot be read: {error}") from None
    if label.source != source:
        raise SnapshotError(f"{file.original} is the label of {label.source}, not of {source}")
    return label


def _signer(
    file: Unpacked, source: Source, keys: Sequence[Certificate], label: Label, unsigned: bool
) -> str | None:
    """Return the fingerprint of the key that signed `file`, or None if it needs no signature.

    `unsigned` excuses a missing signature, but never a bad one.
    """
    signatures = signatures_of(file.original)
    if not source.is_replicated or (unsigned and not signatures):
        return None
    if not signatures:
        raise SnapshotError(
            f"{file.original}.sig is missing, and {source.name} has keys; "
            "--unsigned imports the snapshot without a signature"
        )
    refusals: list[Unverified] = []
    for path in signatures:
        try:
            with path.open("rb") as signature:
                armor = unmarked(signature.read(_MAX_SIGNATURE_BYTES))
        except OSError as error:
            raise SnapshotError(f"cannot read {path}: {error.strerror}") from None
        result = source.verifier(label.timestamp).verify_armor(
            armor, [*keys, *source.countersigner_keys], file.forms
        )
        if isinstance(result, Verified):
            return result.certificate.fingerprint
        refusals.append(result)
    hint = "; were its line ends converted after signing?" if b"\r\n" in file.head(4096) else ""
    raise SnapshotError(f"{file.original} has a bad signature: {refusals[0].reason}{hint}")


def header(label: Label, classes: Collection[str] = ()) -> bytes:
    """Return the comments that begin each file of objects in our snapshots.

    In a snapshot with one file for each class, `classes` lists them all.
    """
    together = f"# one of the files for: {' '.join(classes)}\n" if classes else ""
    return f"# snapshot of {label.source} at sequence {label.sequence}\n{together}\n".encode()


def _check_header(file: Unpacked, label: Label, snapshot_set: SnapshotSet) -> None:
    """Raise if a file's header names another snapshot, or a file that is missing.

    Files are signed one by one, so only what they say of themselves ties them together.
    """
    head = file.head(1024)
    stated = _HEADER.search(head)
    if stated and (stated[1], int(stated[2])) != (label.source.encode(), label.sequence):
        raise SnapshotError(
            f"{file.original} is from sequence {int(stated[2])}, and its label says {label}"
        )
    if classes := _CLASSES.search(head):
        for name in classes[1].decode().split():
            if snapshot_set.parts.get(f"{name}.db") not in snapshot_set.data:
                raise SnapshotError(f"{label.source}.{name}.db is missing from the snapshot")
