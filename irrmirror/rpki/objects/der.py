"""What every reader shares: faults, strict decoding, times and the one signature algorithm."""

import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key
from cryptography.x509 import ObjectIdentifier as Oid

from irrmirror.errors import IrrmirrorError, printable

T = TypeVar("T")
Time = asn1.UTCTime | asn1.GeneralizedTime

SHA_256 = Oid("2.16.840.1.101.3.4.2.1")
RSA = Oid("1.2.840.113549.1.1.1")
RSA_WITH_SHA_256 = Oid("1.2.840.113549.1.1.11")
MAX_NUMBER = 2**159 - 1  # the most that 20 octets hold

_PADDING, _HASH = PKCS1v15(), SHA256()
# The decoder's kinds of error, in plain words.
_CAUSES = {
    "ShortData": "it is cut off, or a field is missing",
    "ExtraData": "it has a field or bytes too many",
    "UnexpectedTag": "a field is missing or of the wrong type",
    "EncodedDefault": "it spells out a default value, which DER forbids",
    "InvalidSetOrdering": "a set is not sorted as DER asks",
}


class Invalid(IrrmirrorError):
    """A file breaks a rule. `rule` cites it, and `why` says what is wrong."""

    def __init__(self, rule: str, why: str) -> None:
        super().__init__(f"{why} ({rule})")
        self.rule, self.why = rule, why


class Lapse(NamedTuple):
    """A harmless breach of a rule, which real repositories have. Only strict mode refuses it.

    With `fails_inspection`, the inspection of a single file refuses it too.
    """

    rule: str
    why: str
    fails_inspection: bool = False

    def __str__(self) -> str:
        return f"{self.why} ({self.rule})"


@asn1.sequence
class Algorithm:
    """AlgorithmIdentifier (RFC 5280 §4.1.1.2)."""

    oid: Oid
    parameters: Oid | asn1.Null | None


@asn1.sequence
class _Signed:
    """The outer SEQUENCE of a certificate or a CRL."""

    body: asn1.TLV
    algorithm: Algorithm
    signature: asn1.BitString


class Signature(NamedTuple):
    """An RSA signature with SHA-256, and the bytes that it is made `over`."""

    over: bytes
    value: bytes

    def is_by(self, key: bytes) -> bool:
        """Return whether it verifies with a key, which is given as a subjectPublicKeyInfo."""
        try:
            _rsa_key(key).verify(self.value, self.over, _PADDING, _HASH)
        except InvalidSignature:
            return False
        return True


@lru_cache(maxsize=16)  # an issuer signs many files in a row
def _rsa_key(key: bytes) -> RSAPublicKey:
    loaded = load_der_public_key(key)
    assert isinstance(loaded, RSAPublicKey)  # the certificate's reader has seen to that
    return loaded


def decode(kind: type[T], data: bytes, what: str, rule: str) -> T:
    """Decode strict DER as `kind`. If that fails, raise `Invalid` for `what`, citing `rule`."""
    try:
        return asn1.decode_der(kind, data)
    except ValueError as error:
        raise Invalid(rule, f"{what} is malformed: {_cause(error)}") from None


def _cause(error: ValueError) -> str:
    if kind := re.search(r"kind: (\w+)", str(error)):
        return _CAUSES.get(kind[1], "it is not DER")
    return printable(str(error))[:120]


def split_signed(data: bytes, what: str, rule: str) -> Signature:
    """Split a certificate or a CRL into its signed part and its signature, without verifying."""
    signed = decode(_Signed, data, what, rule)
    require_rsa_with_sha_256(signed.algorithm, "outer")
    if signed.signature.padding_bits():
        raise Invalid("RFC 7935 §2", "its signature is no whole number of bytes")
    return Signature(asn1.encode_der(signed.body), signed.signature.as_bytes())


def require_rsa_with_sha_256(algorithm: Algorithm, which: str) -> None:
    """Refuse any other signature algorithm (RFC 7935 §2). `which` is "inner" or "outer"."""
    if not is_one_of(algorithm, RSA_WITH_SHA_256):
        why = f"its {which} signature algorithm is {named(algorithm.oid)}, not RSA with SHA-256"
        raise Invalid("RFC 7935 §2", why)


def is_one_of(algorithm: Algorithm, *allowed: Oid) -> bool:
    """Return whether an algorithm is among `allowed`, with absent or NULL parameters."""
    return algorithm.oid in allowed and not isinstance(algorithm.parameters, Oid)


def named(oid: Oid) -> str:
    """Return an OID's name if it has a known one, or else its dotted numbers."""
    name = re.search(r"name=(.*)\)>", repr(oid))
    return name[1] if name and name[1] != "Unknown OID" else oid.dotted_string


def seconds(time: Time, field: str) -> int:
    """Return an ASN.1 time as a Unix time. Fractions of a second are refused."""
    moment = time.as_datetime()
    if moment.microsecond:
        raise Invalid("RFC 5280 §4.1.2.5.2", f"its {field} has a fraction of a second")
    return int(moment.timestamp())


def x509_seconds(time: Time, field: str, rule: str) -> int:
    """Return a time in a certificate or a CRL as a Unix time. Before 2050 it must be UTCTime."""
    if isinstance(time, asn1.GeneralizedTime) and time.as_datetime().year < 2050:
        raise Invalid(rule, f"its {field} is a GeneralizedTime, though before 2050")
    return seconds(time, field)


def iso(moment: float) -> str:
    """Return a Unix time in the form 2024-01-31T12:00:00Z."""
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="seconds")[:-6] + "Z"
