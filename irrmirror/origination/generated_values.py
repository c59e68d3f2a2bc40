"""The values that a repository fills in, which mirrors learn of through `override-objects`."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

from irrmirror.authorization.overrides import (
    HANDLE_ATTRIBUTES,
    HANDLE_KEYS,
    own_placeholder,
    placeholder,
)
from irrmirror.errors import printable
from irrmirror.origination.submission import RefusalError
from irrmirror.rpsl.objects import Attribute, RpslObject, attribute_text, list_items
from irrmirror.trust.certificates import Certificate, read_certificate

# Given the start of a handle, every key that begins so and has ever been in use.
KeysBeginning = Callable[[str], Iterable[str]]


def assign_handles(
    objects: Sequence[RpslObject], source: str, taken: KeysBeginning
) -> dict[str, str]:
    """Return a new handle for each AUTO-n, such as OD1-EXAMPLE for the role "Operations Desk"."""
    handles: dict[str, str] = {}
    highest: dict[str, int] = {}
    for obj in objects:
        auto = own_placeholder(obj)
        if auto and "delete" not in obj:
            if auto in handles:
                raise RefusalError(f"{auto} stands for two objects")
            start = _start_of_handle(obj, auto)
            if start not in highest:
                numbers = (
                    re.fullmatch(rf"([0-9]{{1,9}})-{source}", key[len(start) :])
                    for key in taken(start)
                )
                highest[start] = max((int(match[1]) for match in numbers if match), default=0)
            highest[start] += 1
            handles[auto] = f"{start}{highest[start]}-{source}"
    return handles


def _start_of_handle(obj: RpslObject, auto: str) -> str:
    """Return the part of a handle before its number: the initials asked for, or the name's."""
    is_organisation = obj.class_name == "organisation"
    name = obj.require("org-name" if is_organisation else obj.class_name)
    asked_for = obj.require(HANDLE_KEYS[obj.class_name])[len(auto) :]
    initials = asked_for or "".join(re.findall(r"(?<![^ ])[A-Za-z]", name))[:4]
    prefix = "ORG-" if is_organisation else ""
    return prefix + initials.upper().ljust(2, "X")


def completed(obj: RpslObject, handles: dict[str, str], today: datetime) -> RpslObject:
    """Return an object with its handles, `changed` dates and key attributes filled in.

    It is `obj` itself if there is nothing to fill in.
    """
    if "delete" in obj:
        return obj
    attributes = list(obj.attributes())
    lines = [_completed_attribute(attribute, handles, today) for attribute in attributes]
    if derived := _derived_from_key(obj):
        kept = [
            line
            for line, attribute in zip(lines, attributes, strict=True)
            if attribute.name not in derived
        ]
        new = [attribute_text(name, value) for name, values in derived.items() for value in values]
        lines = [kept[0], *new, *kept[1:]]
    text = b"".join(lines)
    return obj if text == obj.text else RpslObject(text)


def _completed_attribute(attribute: Attribute, handles: dict[str, str], today: datetime) -> bytes:
    if attribute.name == "changed" and " " not in attribute.value:
        return attribute_text("changed", f"{attribute.value} {today:%Y%m%d}")
    items = list_items(attribute.value) if attribute.name in HANDLE_ATTRIBUTES else []
    if autos := [auto for auto in map(placeholder, items) if auto]:
        if undefined := set(autos) - handles.keys():
            auto = next(iter(undefined))
            raise RefusalError(f"{attribute.name} refers to {auto}, which no object here defines")
        filled = (handles.get(placeholder(item) or "", item) for item in items)
        return attribute_text(attribute.name, ", ".join(filled))
    return attribute.text.removesuffix(b"\n") + b"\n"


def key_attributes(certificate: Certificate) -> dict[str, list[str]]:
    """Return the attributes of a key-cert that are generated from its key (RFC 2726 §2.1)."""
    owners = [
        " ".join(printable(user_id).replace("#", " ").split())[:200]
        for user_id in certificate.user_ids[:50]
    ]
    return {
        "method": ["PGP"],
        "owner": owners,
        "fingerpr": [" ".join(re.findall("....", certificate.fingerprint))],
    }


def _derived_from_key(obj: RpslObject) -> dict[str, list[str]] | None:
    """Return what a key-cert should say of its key, or None if there is nothing to correct."""
    if obj.class_name != "key-cert" or not obj.require("key-cert").upper().startswith("PGPKEY-"):
        return None
    derived = key_attributes(read_certificate(obj.block("certif")))

    def normalized(values: list[str]) -> list[str]:
        return sorted(value.replace(" ", "").upper() for value in values)

    if all(normalized(obj.values(name)) == normalized(derived[name]) for name in derived):
        return None
    return derived
