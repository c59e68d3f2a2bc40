"""What a manifest says (RFC 9286 §4)."""

import re
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1
from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.errors import quoted
from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.attestations import require_default_version
from irrmirror.rpki.objects.der import Invalid

_RULE = "RFC 9286 §4.2.1"
# Any three letters: the registry of extensions grows, and a new one must not cost a CA its ROAs.
_NAME = re.compile(r"[A-Za-z0-9_-]{1,251}\.[A-Za-z]{3}")


class Manifest(NamedTuple):
    """The content of a manifest: the files that a CA publishes, and for what period."""

    number: int
    this_update: int
    next_update: int
    files: dict[str, bytes]  # the SHA-256 of each


@asn1.sequence
class _File:
    """FileAndHash (RFC 9286 §4.2). `read_manifest` checks the types of its fields."""

    name: asn1.TLV
    digest: asn1.TLV


@asn1.sequence
class _Manifest:
    """The ASN.1 structure of a manifest's content (RFC 9286 §4.2)."""

    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    number: int | None
    this_update: der.Time
    next_update: der.Time
    algorithm: Oid
    files: list[_File]


def read_manifest(content: bytes) -> Manifest:
    """Decode and check the content of a manifest."""
    manifest = der.decode(_Manifest, content, "its content", "RFC 9286 §4.2")
    require_default_version(_RULE, manifest.version, manifest.mistagged_version)
    if manifest.number is None:
        raise Invalid(_RULE, "it has no manifest number")
    if not 0 <= manifest.number <= der.MAX_NUMBER:
        raise Invalid(_RULE, "its manifest number is negative or longer than 20 octets")
    this_update = _seconds(manifest.this_update, "thisUpdate")
    next_update = _seconds(manifest.next_update, "nextUpdate")
    if next_update <= this_update:
        raise Invalid("RFC 9286 §4.4", "its nextUpdate is not after its thisUpdate")
    if manifest.algorithm != der.SHA_256:
        raise Invalid(_RULE, "its file hash algorithm is not SHA-256")
    return Manifest(manifest.number, this_update, next_update, _read_files(manifest.files))


def _read_files(entries: list[_File]) -> dict[str, bytes]:
    """Check a manifest's list of files, and return the SHA-256 of each by its name."""
    files: dict[str, bytes] = {}
    for entry in entries:
        name, digest = bytes(entry.name.data).decode("latin-1"), bytes(entry.digest.data)
        if entry.name.tag_bytes != b"\x16":
            raise Invalid("RFC 9286 §4.2", f"the file name {quoted(name)} is no IA5String")
        if not _NAME.fullmatch(name):
            raise Invalid(
                "RFC 9286 §4.2.2", f"it lists {quoted(name)}, which is no plain file name"
            )
        if entry.digest.tag_bytes != b"\x03":
            raise Invalid("RFC 9286 §4.2", f"the hash of {name} is no BIT STRING")
        if len(digest) != 33 or digest[0]:  # the first byte counts a BIT STRING's unused bits
            raise Invalid(_RULE, f"the hash of {name} is not 256 bits long")
        if name in files:
            raise Invalid(_RULE, f"it lists {name} twice")
        files[name] = digest[1:]
    return files


def _seconds(time: der.Time, field: str) -> int:
    if not isinstance(time, asn1.GeneralizedTime):
        raise Invalid("RFC 9286 §4.2", f"its {field} is a UTCTime, not a GeneralizedTime")
    return der.seconds(time, field)
