"""Trust anchor locators (RFC 8630 §2.2)."""

import base64
import re
from typing import NamedTuple

from irrmirror.rpki.objects import der
from irrmirror.rpki.objects.certificates import Certificate, KeyInfo, key_id, read_certificate
from irrmirror.rpki.objects.der import Invalid
from irrmirror.rpki.objects.extensions import Role
from irrmirror.rpki.objects.uris import Uri, UriError
from irrmirror.textfile import unmarked

MAX_TAL_BYTES = 64 << 10

_RULE = "RFC 8630 §2.2"
_INVISIBLE = re.compile("[\0\x1a]|\xe2\x80\x8b|\xef\xbb\xbf")  # the latter two: U+200B, U+FEFF


class Tal(NamedTuple):
    """A trust anchor locator: where the anchor's certificate is, and the key that it must have."""

    uris: list[Uri]
    key: bytes
    ski: bytes

    def anchor(self, data: bytes) -> Certificate:
        """Read a trust anchor's certificate, and check that it has this TAL's key."""
        certificate = read_certificate(data, Role.ANCHOR)
        if certificate.key != self.key:
            raise Invalid("RFC 8630 §3", "its key is not the one in the TAL")
        return certificate


def read_tal(data: bytes) -> Tal:
    """Parse a TAL.

    Comments and blank lines may be anywhere, as in a file that has been pasted together.
    """
    if len(data) > MAX_TAL_BYTES:
        raise Invalid("local limit", f"it is longer than {MAX_TAL_BYTES} bytes")
    text = _INVISIBLE.sub("", unmarked(data).decode("latin-1").replace("\xc2\xa0", " "))
    if text.lstrip().startswith("<"):
        raise Invalid(_RULE, "it is an HTML page, probably an error message")
    lines = [line.strip() for line in re.split("[\r\n]", text)]
    words = [word for line in lines if not line.startswith("#") for word in line.split()]
    try:
        uris = [Uri.parse(word) for word in words if "://" in word]
    except UriError as error:
        raise Invalid(_RULE, str(error)) from None
    if not uris:
        raise Invalid(_RULE, "it has no URI" if words else "it is empty")
    if any(uri.path.endswith("/") for uri in uris):
        raise Invalid("RFC 8630 §2.3", "it has the URI of a folder")
    try:
        key = base64.b64decode("".join(word for word in words if "://" not in word), validate=True)
    except ValueError:
        raise Invalid(_RULE, "its key is cut off, or is not base64") from None
    if not key:
        raise Invalid(_RULE, "it has no key")
    return Tal(uris, key, key_id(der.decode(KeyInfo, key, "its key", _RULE)))
