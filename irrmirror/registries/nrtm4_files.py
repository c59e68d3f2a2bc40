"""The files of NRTMv4 (draft-ietf-grow-nrtm-v4-11). Section numbers are the draft's."""

import gzip
import json
import re
import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from uuid import UUID

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, RSAKey
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from irrmirror.errors import IrrmirrorError, printable
from irrmirror.intake.files import MAX_EXPANSION
from irrmirror.textfile import unmarked

NOTIFICATION_FILE = "update-notification-file.jose"
MAX_NOTIFICATION_BYTES = 16 << 20
MAX_RECORD_BYTES = 80 << 20  # the largest object, with every character escaped
_ALGORITHMS = ["ES256", "ES384", "ES512", "RS256", "PS256"]
_RELATIVE_URL = re.compile(r"(?:[\w~-][\w.~-]*/)*[\w~-][\w.~-]*", re.ASCII)

Version = Annotated[int, Field(gt=0, lt=2**63)]


class Nrtm4Error(IrrmirrorError):
    """A file is rejected."""


class Reference(BaseModel):
    """A notification file's entry for one snapshot or delta."""

    model_config = ConfigDict(strict=True, frozen=True)
    version: Version
    url: Annotated[str, Field(max_length=1000)]
    hash: Annotated[str, Field(pattern=r"^[0-9a-fA-F]{64}$")]

    @model_validator(mode="after")
    def _check_url_is_relative(self) -> Self:
        if not _RELATIVE_URL.fullmatch(self.url.removeprefix("./")):
            raise ValueError("url has to be a path below that of the notification file")
        return self


class Notification(BaseModel):
    """The payload of an Update Notification File (§6.3)."""

    model_config = ConfigDict(strict=True, frozen=True)
    nrtm_version: Literal[4]
    type: Literal["notification"]
    timestamp: AwareDatetime
    source: str
    session_id: UUID
    version: Version
    snapshot: Reference
    deltas: list[Reference] = []
    next_signing_key: str | None = None

    @model_validator(mode="after")
    def _check_versions(self) -> Self:
        self.deltas.sort(key=lambda delta: delta.version)
        if any(later.version != earlier.version + 1 for earlier, later in pairwise(self.deltas)):
            raise ValueError("its deltas are not contiguous")
        if self.version != max(file.version for file in (self.snapshot, *self.deltas)):
            raise ValueError("its version is not that of its newest file")
        return self

    @property
    def hashes(self) -> dict[str, str]:
        """The hash of every listed file, under a name such as "delta 7"."""
        files = {f"delta {delta.version}": delta for delta in self.deltas}
        files[f"snapshot {self.snapshot.version}"] = self.snapshot
        return {name: file.hash.lower() for name, file in files.items()}

    def header_for(self, kind: str, version: int) -> dict[str, object]:
        """Return the header that a listed snapshot or delta has to begin with."""
        return file_header(kind, self.source, str(self.session_id), version)


def file_header(kind: str, source: str, session: str, version: int) -> dict[str, object]:
    """Return the fields that every kind of NRTMv4 file has."""
    return {
        "nrtm_version": 4,
        "type": kind,
        "source": source,
        "session_id": session,
        "version": version,
    }


def canonical_public_key(pem: bytes) -> str:
    """Return a public key in one fixed form of PEM, so that keys can be compared as text."""
    try:
        key = serialization.load_pem_public_key(unmarked(pem).strip())
    except (ValueError, UnsupportedAlgorithm):
        raise Nrtm4Error("it is no public key in PEM") from None
    if not isinstance(key, ec.EllipticCurvePublicKey | rsa.RSAPublicKey):
        raise Nrtm4Error("it is neither an elliptic-curve key for ECDSA nor an RSA key")
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    ).decode()


def _jws_registry() -> jws.JWSRegistry:
    registry = jws.JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
    registry.max_payload_length = MAX_NOTIFICATION_BYTES
    return registry


def verified_payload(data: bytes, pem: str) -> bytes | None:
    """Return the payload of a JWS, or None unless it is signed by this key (§6.4)."""
    is_rsa = isinstance(serialization.load_pem_public_key(pem.encode()), rsa.RSAPublicKey)
    try:
        key = RSAKey.import_key(pem) if is_rsa else ECKey.import_key(pem)
        return jws.deserialize_compact(
            unmarked(data).strip(), key, registry=_jws_registry()
        ).payload
    except (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None


def signed(payload: dict[str, object], key: ECKey) -> bytes:
    """Return a payload as a JWS in compact form, signed with ES256."""
    return jws.serialize_compact(
        {"alg": "ES256"}, json.dumps(payload), key, registry=_jws_registry()
    ).encode()


def read_notification(payload: bytes) -> Notification:
    """Parse the verified payload of a notification file, or raise `Nrtm4Error`."""
    try:
        return Notification.model_validate_json(payload)
    except ValidationError as error:
        detail = error.errors()[0]
        where = ".".join(map(str, detail["loc"]))
        message = detail["msg"].removeprefix("Value error, ")
        fault = f"{where}: {message}" if where else message
        raise Nrtm4Error(f"the notification file is invalid: {printable(fault)[:200]}") from None


def record_text(record: dict[str, object]) -> bytes:
    """Return one record of a JSON text sequence (RFC 7464)."""
    return b"\x1e" + json.dumps(record, ensure_ascii=False).encode() + b"\n"


def read_records(path: Path, name: str, header: dict[str, object]) -> Iterator[dict[str, Any]]:
    """Yield the records of a snapshot or delta that follow its header.

    The file's own header has to match `header`, which comes from the notification file.
    """
    try:
        records = (json.loads(text) for text in _record_texts(path, name))
        first = next(records, None)
        for key, value in header.items():
            if not isinstance(first, dict) or str(first.get(key)).lower() != str(value).lower():
                raise Nrtm4Error(f"{name} does not have the {key} that it is listed with")
        for record in records:
            if not isinstance(record, dict):
                raise Nrtm4Error(f"{name} has a record that is no JSON object")
            yield record
    except (ValueError, RecursionError, EOFError, zlib.error, gzip.BadGzipFile):
        raise Nrtm4Error(f"{name} is not a whole sequence of JSON texts") from None


def _record_texts(path: Path, name: str) -> Iterator[bytes]:
    """Yield the JSON texts in a plain or gzipped file, within limits on their size."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    bytes_left = max(64 << 20, MAX_EXPANSION * path.stat().st_size)
    pending = bytearray()  # the record whose end we have not seen yet
    with gzip.open(path) if is_gzip else path.open("rb") as stream:
        while chunk := stream.read(1 << 20):
            first, *others = chunk.split(b"\x1e")
            pending += first
            bytes_left -= len(chunk)
            if bytes_left < 0 or len(pending) > MAX_RECORD_BYTES:
                raise Nrtm4Error(f"{name} unpacks to too much, or has too long a record")
            if others:
                yield from filter(bytes.strip, (bytes(pending), *others[:-1]))
                pending[:] = others[-1]
    if pending.strip():
        yield bytes(pending)
