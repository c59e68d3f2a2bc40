"""Addresses from certificates and repositories, whose authors are strangers."""

import re
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError, quoted

MAX_URI_LENGTH = 2048

_AUTHORITY = r"([a-z0-9][a-z0-9._-]{0,252}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{1,5}))?"
_URI = re.compile(rf"(rsync|https)://{_AUTHORITY}(/[!-~]*)", re.ASCII | re.IGNORECASE)
_MODULE = re.compile(r"/\w[\w.-]{0,199}/", re.ASCII)
_PORTS = {"rsync": 873, "https": 443}


class UriError(IrrmirrorError):
    """A URI is malformed, or of a kind that we do not follow."""


class Uri(NamedTuple):
    """An rsync or https URI that has been checked. Its scheme and host are in lower case."""

    scheme: str
    host: str  # an IPv6 address is in brackets
    port: int
    path: str

    @classmethod
    def parse(cls, text: str, scheme: str | None = None) -> "Uri":
        """Parse a URI, which must have `scheme` if that is given. Raise `UriError` otherwise."""
        match = _URI.fullmatch(text) if len(text) <= MAX_URI_LENGTH else None
        if not match or scheme not in (None, match[1].lower()):
            raise UriError(f"{quoted(text, 200)} is no plain {scheme or 'rsync or https'} URI")
        scheme, path = match[1].lower(), match[4]
        port = int(match[3] or _PORTS[scheme])
        if not 0 < port < 65536:
            raise UriError(f"{quoted(text, 200)} has no usable port")
        if scheme == "rsync" and path.count("/") == 1:  # a whole module
            path += "/"
        if scheme == "rsync" and (has_dot_segment(path) or not _MODULE.match(path)):
            raise UriError(f"{quoted(text, 200)} has a path with '..' or '.', or no plain module")
        return cls(scheme, match[2].lower(), port, path)

    @property
    def origin(self) -> tuple[str, str, int]:
        """The scheme, the host and the port, which RFC 9674 calls the origin."""
        return self[:3]

    @property
    def authority(self) -> str:
        """The host, with the port unless that is the default."""
        return self.host if self.port == _PORTS[self.scheme] else f"{self.host}:{self.port}"

    @property
    def module(self) -> "Uri":
        """The URI of the rsync module that this one lies in."""
        return self._replace(path=self.path[: self.path.index("/", 1) + 1])

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.path}"


def has_dot_segment(path: str) -> bool:
    return "/." in path and not {".", ".."}.isdisjoint(path.split("/"))


def split(uri: str) -> tuple[str, str]:
    """Split a URI into its folder, which ends with a slash, and its file name."""
    cut = uri.rfind("/") + 1
    return uri[:cut], uri[cut:]
