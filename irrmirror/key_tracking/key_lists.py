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
    """Return the names of the key-certs in a repository's `repository-cert`, each once."""
    names = filter(None, map(auth.key_name, repository.items("repository-cert")))
    return list(dict.fromkeys(names))


def listed_keys(view: View, name: str) -> list[Certificate] | None:
    """Return the keys that a repository lists in `repository-cert`.

    Returns None if the view has no `repository` object of that name that we can rely on.
    """
    repository = _if_checked(view.get(ObjectId("repository", name)))
    if repository is None:
        return None
    return list(_keys_named(view, listed_names(repository.obj)[:MAX_LISTED_KEYS], _if_checked))


def revoked_in(view: View, anchors: Mapping[str, Anchor]) -> list[Certificate]:
    """Return the known keys whose key-cert newly holds their revocation, listed or not."""
    names = {anchor.certificate.name for anchor in anchors.values() if not anchor.is_revoked}
    return list(_self_revoked(_keys_named(view, names, lambda version: version), anchors))


def revoked_by(envelope: Envelope, anchors: Mapping[str, Anchor]) -> list[Certificate]:
    """Return the known keys whose revocation this transaction carries.

    A revocation is signed by the key itself, so it counts even if the transaction is never applied.
    """
    if _KEY_CERT_LINE.search(envelope.text):
        names = {anchor.certificate.name for anchor in anchors.values()}
        with suppress(RpslError):
            objects = (
                obj
                for obj in read_body(envelope.body).objects
                if obj.class_name == "key-cert" and obj.values("key-cert")[0].upper() in names
            )
            return list(_self_revoked(filter(None, map(_key_in, objects)), anchors))
    return []


def _self_revoked(
    keys: Iterable[Certificate], anchors: Mapping[str, Anchor]
) -> Iterator[Certificate]:
    return (key for key in keys if key.fingerprint in anchors and key.is_self_revoked)


def _keys_named(
    view: View, names: Iterable[str], accept: Callable[[Version | None], Version | None]
) -> Iterator[Certificate]:
    """Yield the keys in the key-certs of these names, skipping those that `accept` refuses."""
    for name in names:
        key_cert = accept(view.get(ObjectId("key-cert", name)))
        key = _key_in(key_cert.obj) if key_cert else None
        # The name has to match, or a thief's key could hide under the name of the stand-by key.
        if key and key.name == name:
            yield key


def _if_checked(version: Version | None) -> Version | None:
    """Return the version if its integrity is `authorized` or `no-auth`, and otherwise None.

    A gateway signs objects that strangers have registered, and those must not name its keys.
    """
    checked = Integrity.AUTHORIZED, Integrity.NO_AUTH
    return version if version and version.integrity in checked else None


def _key_in(key_cert: RpslObject) -> Certificate | None:
    with suppress(OpenPgpError):
        return read_certificate(key_cert.block("certif"))
    return None
