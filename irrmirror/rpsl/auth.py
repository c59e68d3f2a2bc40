"""The values of `auth` attributes, and how to show them without giving a hash away."""

import re

from irrmirror.rpsl.objects import Attribute, RpslObject

PASSWORD_SCHEMES = ("BCRYPT-PW", "MD5-PW", "CRYPT-PW")
SECRET_ATTRIBUTES = ("password", "override", "api-key")  # meant for a registry, not for its data

_FLAGS = re.IGNORECASE | re.ASCII
_KEY_NAME = re.compile(r"(?:[\w-]+::)?PGPKEY-[0-9A-F]{8}", _FLAGS)
_CONTACT = re.compile(r"(PERSON|ROLE) ((?:[\w-]+::)?[\w-]+)", _FLAGS)
_NO_SECRET = re.compile(r"NONE|X509-[0-9]+|(?:MAIL|PGP)-FROM .*", _FLAGS)
_MASKED = re.compile(r"[\w-]+ DummyValue|[\w-]*-PW", _FLAGS)
_MISLEADING_LINE = re.compile(rb"\n(?:[ \t\r]+(?=\n)|(?=%|(?:ADD|DEL)[ 0-9]*\n))")
_STRAY_HASH = re.compile(
    rb"(?i)(\bCRYPT-PW[\s#]{1,80})[./\w]{13}|\$(?:[156]|2[abxy]?)\$[./\w$=]{20,}"
)
_LONE_CR = re.compile(rb"\r(?!\n)")
_COMMENT = re.compile(rb"#([^\n]*)")
_USUAL_COMMENT = re.compile(
    rb"\s*(?:filtered(?: for security)?|real value hidden for security)?\s*", re.I
)
_FILTERED = "# Filtered for security"
_SCHEME = re.compile(r"[A-Z0-9]+-PW|SSO", _FLAGS)


def key_name(value: str) -> str | None:
    """Return the key-cert that an `auth` value names, if it names one."""
    return value.upper() if _KEY_NAME.fullmatch(value) else None


def contact(value: str) -> tuple[str, str] | None:
    """Return the class and handle in `auth: role HANDLE` or `auth: person HANDLE`.

    See RFC 2725 §10.1.
    """
    match = _CONTACT.fullmatch(value)
    return (match[1].lower(), match[2].upper()) if match else None


def password_scheme(value: str) -> str | None:
    """Return the scheme of an `auth` value, if it is one of PASSWORD_SCHEMES."""
    scheme = value.partition(" ")[0].upper()
    return scheme if scheme in PASSWORD_SCHEMES and value.isascii() else None


def scheme_of(value: str) -> str:
    """Return the name of a value's scheme, which is all that is shown of it when it is masked."""
    return match[0].upper() if (match := _SCHEME.match(value)) else "UNKNOWN"


def is_masked(value: str) -> bool:
    """Whether an `auth` value has had its hash removed."""
    return _MASKED.fullmatch(value) is not None


def is_public(value: str) -> bool:
    """Whether an `auth` value is known to hold no secret."""
    return bool(
        key_name(value) or contact(value) or _NO_SECRET.fullmatch(value) or is_masked(value)
    )


def as_served(text: bytes) -> bytes:
    """Return an object's text as clients get it.

    It is masked, and has no line that a client could take for the end of the object or a command.
    """
    text = without_lone_cr(masked(text).replace(b"\r\n", b"\n"))
    return _MISLEADING_LINE.sub(b"\n+ # ", text)


def without_lone_cr(text: bytes) -> bytes:
    """Replace each CR that no LF follows by a space.

    IRRd reads such a CR as a line end, and would find attributes that we do not.
    """
    return _LONE_CR.sub(b" ", text) if b"\r" in text else text


def masked(text: bytes) -> bytes:
    """Return an object's text with every `auth` value hidden that is not known to be public."""
    lowered = text.lower()
    if any(word in lowered for word in (b"auth", b"password", b"override", b"api-key")):
        text = _with_attributes_masked(text)
    if b"$" in text or b"crypt-pw" in lowered:  # commented out, misspelt, or on a line of its own
        text = _STRAY_HASH.sub(rb"\1DummyValue", text)
    return text


def _with_attributes_masked(text: bytes) -> bytes:
    attributes = []
    for attribute in RpslObject(text).attributes():
        if attribute.name == "auth" and not _is_harmless(attribute):
            hidden = f"auth:           {scheme_of(attribute.value)} DummyValue  {_FILTERED}"
        elif attribute.name in SECRET_ATTRIBUTES:
            hidden = f"{attribute.name + ':':<15} {_FILTERED}"
        else:
            attributes.append(attribute.text)
            continue
        attributes.append(hidden.encode() + (b"\n" if attribute.text.endswith(b"\n") else b""))
    return b"\n".join(attributes)


def _is_harmless(auth: Attribute) -> bool:
    """Whether an `auth` line can be shown. A masked value may have the hash in its comment."""
    comments = _COMMENT.findall(auth.raw) if is_masked(auth.value) else []
    return is_public(auth.value) and all(map(_USUAL_COMMENT.fullmatch, comments))
