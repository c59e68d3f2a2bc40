"""Strict syntax: an object keeps to its class's schema, and each value to its type."""

import re
from collections.abc import Callable

from irrmirror.errors import quoted
from irrmirror.rpsl import auth, numbers, rights, times
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.integrity import parse_integrity
from irrmirror.rpsl.keys import ROUTE_BITS, parse_key, schema_of, upper
from irrmirror.rpsl.objects import Attribute, RpslObject, list_items
from irrmirror.rpsl.schema import VALUE_TYPES, Schema

_WORD = r"[A-Za-z](?:[A-Za-z0-9_-]*[A-Za-z0-9])?"
_NAME = re.compile(_WORD)
_REFERENCE = re.compile(rf"(?:{_WORD}::)?{_WORD}(?::{_WORD})*")
_ROUTER = re.compile(r"[A-Za-z0-9][A-Za-z0-9.:-]*")
_MAILBOX = re.compile(r"[A-Za-z0-9.!$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9][A-Za-z0-9.-]*")
_RANGE_OPERATOR = re.compile(r"[-+]|[0-9]{1,3}(?:-[0-9]{1,3})?")
_KEY_CERT = re.compile(r"PGPKEY-[0-9A-F]{8}|X509-[0-9]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]|\r(?!\n|\Z)")
_BRACKETS = re.compile(r"[(){}]")
_CLOSES = {")": "(", "}": "{"}
_RESERVED_WORDS = (
    "ANY AS-ANY RS-ANY PEERAS AND OR NOT ATOMIC FROM TO AT ACTION ACCEPT ANNOUNCE EXCEPT REFINE "
    "NETWORKS INTO INBOUND OUTBOUND"
)
_RESERVED = frozenset(_RESERVED_WORDS.split())  # RFC 2622 §2


def check_strictly(obj: RpslObject) -> None:
    """Raise for the first fault, naming its line within the object and its attribute."""
    schema = schema_of(obj.class_name)
    seen: set[str] = set()
    for attribute in obj.attributes():
        try:
            _check_attribute(attribute, schema, seen)
        except RpslError as error:
            where = f"line {attribute.line}" + (f", {attribute.name}" if attribute.name else "")
            raise RpslError(f"{where}: {error}") from None
        seen.add(attribute.name)
    for name, occurs in schema.attributes.items():
        if occurs.mandatory and name not in seen:
            raise RpslError(f"{name} is missing")
    if schema.one_of and seen.isdisjoint(schema.one_of):
        raise RpslError(f"{' or '.join(schema.one_of)} is missing")


def _check_attribute(attribute: Attribute, schema: Schema, seen: set[str]) -> None:
    name = attribute.name
    if name == "rpki-ov-state":
        raise RpslError("whois adds this line to its answers; leave it out")
    if not name or attribute.text[len(name)] != ord(":"):
        raise RpslError("this is neither an attribute nor a continuation")
    occurs = schema.attributes.get(name)
    if occurs is None:
        raise RpslError(f"{schema.name} has no such attribute")
    if name in seen and not occurs.repeatable:
        raise RpslError("it may appear only once")
    if _CONTROL.search(attribute.raw):
        raise RpslError("it holds a control character")
    value = attribute.value
    if not value and occurs.mandatory and name not in ("certif", "address", "text"):
        raise RpslError("it is empty")
    if name == schema.key_attribute:
        _check_key(upper(value), schema)
    elif name in VALUE_TYPES:
        _CHECKS[VALUE_TYPES[name]](value, schema)


def _check_key(key: str, schema: Schema) -> None:
    if key in _RESERVED:
        raise RpslError(f"{key} is a reserved word")
    if bits := ROUTE_BITS.get(schema.key_kind):
        numbers.parse_prefix(key, bits)
    else:
        parse_key(schema.name, key)
    if schema.name == "key-cert":
        _match(_KEY_CERT, key, "of the form PGPKEY-hhhhhhhh")
    elif schema.key_kind == "name":
        _match(_NAME, key, "a name")
    elif schema.set_prefix and not _is_set_name(key, schema.set_prefix):
        raise RpslError(f"each part must be an AS number or begin with {schema.set_prefix}")


def _is_set_name(text: str, prefix: str) -> bool:
    """Whether text is AS numbers and at least one set name, all of one class (RFC 2622 §5)."""
    names = [part for part in text.upper().split(":") if not numbers.is_as_number(part)]
    return bool(names) and all(name.startswith(prefix) and _NAME.fullmatch(name) for name in names)


def _match(pattern: re.Pattern[str], text: str, what: str) -> None:
    if len(text) > 320 or not pattern.fullmatch(text):
        raise RpslError(f"{quoted(text)} is not {what}")


def _match_items(pattern: re.Pattern[str], value: str) -> None:
    for item in list_items(value) or [""]:
        _match(pattern, item, "a name")


def _check_members(value: str, schema: Schema) -> None:
    for member in list_items(value):
        if schema.name == "rtr-set":
            _match(_ROUTER, member, "a router, an address or an rtr-set")
        elif schema.name == "route-set" and "/" in member:
            numbers.parse_prefix_range(member)
        elif schema.name == "route-set":
            name, caret, operator = member.partition("^")
            if caret:
                _match(_RANGE_OPERATOR, operator, "a range operator")
            _check_as_or_set(name, ("AS-", "RS-"))
        else:
            _check_as_or_set(member, ("AS-",))


def _check_as_or_set(member: str, prefixes: tuple[str, ...]) -> None:
    name = member.rpartition("::")[2]
    if numbers.is_as_number(member):
        numbers.parse_as_number(member)
    elif not (member.isascii() and any(_is_set_name(name, prefix) for prefix in prefixes)):
        raise RpslError(f"{quoted(member)} cannot be a member of this class of set")


def is_mailbox(text: str) -> bool:
    """Whether text is a plain e-mail address.

    It must not have `=?`, which mail software takes for the start of an encoded word.
    """
    return len(text) <= 254 and "=?" not in text and _MAILBOX.fullmatch(text) is not None


def _check_mailbox(value: str) -> None:
    """Check an e-mail address. A NIC handle will do instead (RFC 2769 appendix D)."""
    _match(_MAILBOX if "@" in value else _REFERENCE, value, "an e-mail address or a NIC handle")


def _check_changed(value: str) -> None:
    mailbox, _, date = value.partition(" ")
    _check_mailbox(mailbox)
    if date:
        times.parse_date(date)


def _check_auth(value: str) -> None:
    if not (auth.is_public(value) or auth.password_scheme(value) or value.upper()[:4] == "SSO "):
        raise RpslError("this is no known method of authentication")  # unquoted: may be a secret


def _check_expression(value: str) -> None:
    """Check the brackets of a policy expression. Policy is not evaluated here."""
    opened: list[str] = []
    for bracket in _BRACKETS.findall(value):
        if bracket not in _CLOSES:
            opened.append(bracket)
        elif not opened or opened.pop() != _CLOSES[bracket]:
            raise RpslError(f"a '{bracket}' closes nothing")
    if opened:
        raise RpslError(f"a '{opened[-1]}' is never closed")


_CHECKS: dict[str, Callable[[str, Schema], object]] = {
    "as-number": lambda value, _: numbers.parse_as_number(value),
    "name": lambda value, _: _match(_NAME, value, "a name"),
    "names": lambda value, _: _match_items(_NAME, value),
    "references": lambda value, _: _match_items(_REFERENCE, value),
    "members": _check_members,
    "mnt-routes": lambda value, _: rights.parse_mnt_routes(value),
    "reclaim": lambda value, _: rights.parse_reclaim(value),
    "prefixes": lambda value, _: [numbers.parse_prefix(item) for item in list_items(value)],
    "mailbox": lambda value, _: _check_mailbox(value),
    "changed": lambda value, _: _check_changed(value),
    "date": lambda value, _: times.parse_date(value),
    "duration": lambda value, _: times.parse_duration(value),
    "integrity": lambda value, _: parse_integrity(value),
    "auth": lambda value, _: _check_auth(value),
    "expression": lambda value, _: _check_expression(value),
}
