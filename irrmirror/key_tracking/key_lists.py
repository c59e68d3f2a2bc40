"""Reads what objects say about a repository's keys: which are listed, and which are revoked."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress

from irrmirror.rpsl import auth
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.versions import Version, View
from irrmirror.trust.anchors import Anchor
from irrmirror.trust.certificates import Certificate, read_certificate
from irrmirror.trust.packets import OpenPgpError
from irrmirror.wire.body import read_body
from irrmirror.wire.envelope import Envelope

MAX_LISTED_KEYS = 32
_KEY_CERT_LINE = re.compile(rb"\n[Kk][Ee][Yy]-[Cc]")


def listed_names(repository: RpslObject) -> list[str]:
    names = filter(None, map(auth.key_name, repository.items("repository-cert")))
    return list(dict.fromkeys(names))


def listed_keys(view: View, name: str) -> list[Certificate] | None:
    """Those in `repository-cert`, or None if the view has no such object to go by."""
    repository = _vouched_for(view.get(ObjectId("repository", name)))
    if repository is None:
        return None
    return list(_keys_named(view, listed_names(repository.obj)[:MAX_LISTED_KEYS], _vouched_for))


def revoked_in(view: View, anchors: Mapping[str, Anchor]) -> list[Certificate]:
    """Those of our keys whose key-cert holds their revocation, listed or not."""
    names = {each.certificate.name for each in anchors.values() if not each.is_revoked}
    return list(_revoked(_keys_named(view, names, lambda version: version), anchors))


def revoked_by(envelope: Envelope, anchors: Mapping[str, Anchor]) -> list[Certificate]:
    """A revocation proves itself, so it counts whatever becomes of the transaction around it."""
    if _KEY_CERT_LINE.search(envelope.text):
        names = {each.certificate.name for each in anchors.values()}
        with suppress(RpslError):
            objects = (
                obj
                for obj in read_body(envelope.body).objects
                if obj.class_name == "key-cert" and obj.values("key-cert")[0].upper() in names
            )
            return list(_revoked(filter(None, map(_key_in, objects)), anchors))
    return []


def _revoked(keys: Iterable[Certificate], anchors: Mapping[str, Anchor]) -> Iterator[Certificate]:
    return (each for each in keys if each.fingerprint in anchors and each.is_self_revoked)


def _keys_named(
    view: View, names: Iterable[str], accept: Callable[[Version | None], Version | None]
) -> Iterator[Certificate]:
    for name in names:
        key_cert = accept(view.get(ObjectId("key-cert", name)))
        key = key_cert and _key_in(key_cert.obj)
        if key and key.name == name:  # or a thief's key could hide under the stand-by's name
            yield key


def _vouched_for(version: Version | None) -> Version | None:
    """A gateway signs what strangers have registered, and that must not name its keys."""
    checked = Integrity.AUTHORIZED, Integrity.NO_AUTH
    return version if version and version.integrity in checked else None


def _key_in(key_cert: RpslObject) -> Certificate | None:
    with suppress(OpenPgpError):
        return read_certificate(key_cert.block("certif"))
    return None
