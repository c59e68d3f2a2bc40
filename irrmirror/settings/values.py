"""The types of value that settings have."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit
from urllib.request import url2pathname

from pydantic import BeforeValidator, PlainValidator, SecretBytes, ValidationInfo

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.rpsl.times import parse_moment
from irrmirror.wire.values import REPOSITORY_NAME

Network = IPv4Network | IPv6Network

_ADDRESS = re.compile(r"(?:\[([^\]]+)\]|([A-Za-z0-9_](?:\.?[\w-]){0,252}\.?)):([0-9]{1,5})", re.A)
_CAN_BE_PRIVATE = ("person", "role", "organisation", "irt", "domain", "poem", "poetic-form")
_DURATION_PART = re.compile(r"([0-9]{1,10}(?:\.[0-9]{1,6})?) ?(s|min|m|h|d|w) ?", re.A)
_SECONDS_IN = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_FINGERPRINT = re.compile(r"[0-9A-F]{40}|[0-9A-F]{64}")


@dataclass(frozen=True, slots=True)
class Address:
    """A host and a TCP port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(text)
        if match and int(match[3]) < 65536:
            with suppress(ValueError):
                return cls(match[2] or str(IPv6Address(match[1])), int(match[3]))
        raise ValueError(f'{quoted(text)} is not of the form "host:8000" or "[::1]:8000"')

    def on_this_machine(self) -> "Address":
        """Return where a local client reaches a listener with this address."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("should be text in quotes, and not empty")
    return value.strip()


def _seconds(value: object) -> object:
    """Turn text such as "5m" or "1h30m" into seconds. A number is left as it is."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text[-1:].isdigit() and text.replace(".", "").isdigit():  # a number without a unit
        text += "s"
    if not text or len(text) > 60 or _DURATION_PART.sub("", text):
        raise ValueError(f'{quoted(value)} is not a number of seconds, or a duration such as "5m"')
    seconds = sum(float(count) * _SECONDS_IN[unit] for count, unit in _DURATION_PART.findall(text))
    return int(seconds) if seconds == int(seconds) else seconds


def _address(value: object, example_host: str) -> Address:
    port = str(value).strip()
    if re.fullmatch(r":?[0-9]{1,5}", port):
        raise ValueError(f'a port alone is not enough; write "{example_host}:{port.lstrip(":")}"')
    return Address.parse(_text(value))


def _peer_address(value: object) -> Address:
    address = _address(value, "HOST")
    if address.port == 0:
        raise ValueError("port 0 cannot be dialled")
    return address


def _listen_address(value: object) -> Address:
    address = _address(value, "127.0.0.1")
    if address.host == "localhost":
        return Address("127.0.0.1", address.port)
    try:
        ip_address(address.host)
    except ValueError:
        raise ValueError(f"{quoted(address.host)} is not an IP address to listen on") from None
    return address


def _network(value: object) -> Network:
    return ip_network(_text(value))


def _path(value: object, info: ValidationInfo) -> Path:
    """Read a path. A relative one starts at the settings file."""
    try:
        return Path(
            info.context["path"].parent if info.context else "", Path(_text(value)).expanduser()
        )
    except RuntimeError:
        raise ValueError("it begins with ~, and there is no such home folder") from None


def repository_name(value: object) -> str:
    """Check the name of a repository, and return it in upper case."""
    name = _text(value)
    if not REPOSITORY_NAME.fullmatch(name):
        raise ValueError(f"{quoted(name)} is not a name of letters, digits, - and _")
    return name.upper()


def fingerprint(value: object) -> str:
    """Check a key's full fingerprint, and return it in upper case without spaces."""
    digits = "".join(_text(value).upper().split()).removeprefix("0X")
    if not _FINGERPRINT.fullmatch(digits):
        raise ValueError("should be a key's full fingerprint, as `gpg --list-secret-keys` shows it")
    return digits


def _class_name(value: object) -> str:
    if (name := _text(value).lower()) not in CLASSES:
        raise ValueError(f"{quoted(name)} is not a known class")
    return name


def _private_class_name(value: object) -> str:
    """Read a class that can be private: one that authorization does not need.

    See RFC 2769 appendix D.
    """
    if (name := _class_name(value)) not in _CAN_BE_PRIVATE:
        raise ValueError(f"{name} cannot be private; these can: {', '.join(_CAN_BE_PRIVATE)}")
    return name


def _mailbox(value: object) -> str:
    text = _text(value)
    if not is_mailbox(text):
        raise ValueError(f"{quoted(text)} is not a plain e-mail address")
    return text


def _location(value: object, info: ValidationInfo) -> str:
    """Return a URL, or else the absolute form of a path."""
    text = _text(value)
    scheme, is_url, _ = text.partition("://")
    if not is_url:
        return str(_path(text, info))
    if scheme == "file":
        return url2pathname(urlsplit(text).path)
    url = urlsplit(text)
    if scheme not in ("https", "http", "ftp") or not url.hostname or url.port == 0:
        raise ValueError("should be a path, or an https, http or ftp URL")
    if (
        info.field_name in ("nrtm4", "nrtm4_key")
        and scheme != "https"
        and not is_on_this_machine(text)
    ):
        raise ValueError("should be a path or an https URL")
    return text


def _payload_location(value: object, info: ValidationInfo) -> str:
    """Return what `_location` does, or another cache as rtr://HOST:PORT."""
    text = _text(value)
    scheme, is_url, rest = text.partition("://")
    if is_url and scheme in ("rtr", "tcp"):
        return f"rtr://{_peer_address(rest.removesuffix('/'))}"
    return f"rtr://{_peer_address(text)}" if _ADDRESS.fullmatch(text) else _location(value, info)


def is_on_this_machine(location: str) -> bool:
    """Whether a location is a path, or a URL of localhost or a loopback address."""
    host = urlsplit(location).hostname if "://" in location else "localhost"
    with suppress(ValueError):
        return ip_address(host or "").is_loopback
    return host == "localhost"


def _moment(value: object) -> datetime:
    try:
        return parse_moment(value.isoformat() if isinstance(value, date) else _text(value))
    except RpslError as error:
        raise ValueError(str(error)) from None


def _md5_key(value: object) -> SecretBytes:
    """Read a TCP MD5 key, as text or as hexadecimal after `0x` (RFC 8210 §9.3)."""
    text = _text(value)
    is_hexadecimal = re.fullmatch(r"0x(?:[0-9A-Fa-f]{2})+", text)
    key = bytes.fromhex(text[2:]) if is_hexadecimal else text.encode()
    if len(key) > 80:
        raise ValueError("should be at most 80 bytes long")
    return SecretBytes(key)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


OneOrMore = BeforeValidator(_as_list)
AsDuration = BeforeValidator(_seconds)
PeerAddress = Annotated[Address, PlainValidator(_peer_address)]
ListenAddresses = Annotated[list[Annotated[Address, PlainValidator(_listen_address)]], OneOrMore]
Networks = Annotated[list[Annotated[Network, PlainValidator(_network)]], OneOrMore]
FilePath = Annotated[Path, PlainValidator(_path)]
FilePaths = Annotated[list[FilePath], OneOrMore]
RepositoryName = Annotated[str, PlainValidator(repository_name)]
Fingerprint = Annotated[str, PlainValidator(fingerprint)]
RepositoryNames = Annotated[list[RepositoryName], OneOrMore]
ClassNames = Annotated[list[Annotated[str, PlainValidator(_class_name)]], OneOrMore]
PrivateClassNames = Annotated[list[Annotated[str, PlainValidator(_private_class_name)]], OneOrMore]
Mailbox = Annotated[str, PlainValidator(_mailbox)]
Location = Annotated[str, PlainValidator(_location)]
Locations = Annotated[list[Location], OneOrMore]
PayloadLocations = Annotated[list[Annotated[str, PlainValidator(_payload_location)]], OneOrMore]
Moment = Annotated[datetime, PlainValidator(_moment)]
Md5Keys = dict[
    Annotated[Network, PlainValidator(_network)], Annotated[SecretBytes, PlainValidator(_md5_key)]
]
