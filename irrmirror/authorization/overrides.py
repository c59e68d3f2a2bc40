"""`override-objects` (RFC 2769 §7.3): a repository may fill in generated values, and no more."""

import re
from collections import defaultdict, deque
from collections.abc import Sequence

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import key_of
from irrmirror.rpsl.objects import RpslObject, block, decode, list_items
from irrmirror.rpsl.schema import CLASSES

AUTO_HANDLE = re.compile(r"AUTO-[0-9]{1,9}(?=[A-Z]{0,4}$)", re.IGNORECASE | re.ASCII)
HANDLE_KEYS = {"person": "nic-hdl", "role": "nic-hdl", "organisation": "organisation"}
HANDLE_ATTRIBUTES = frozenset(
    (*HANDLE_KEYS.values(), "admin-c", "tech-c", "zone-c", "abuse-c", "ping-hdl", "author", "org")
)
_GENERATED = frozenset(("created", "last-modified"))
_DERIVED_FROM_KEY = frozenset(("method", "owner", "fingerpr"))  # RFC 2726 §2.1
_DATE = re.compile(r" [0-9]{8}$")


def placeholder(handle: str) -> str | None:
    """Return the AUTO-n in a handle, or None if it is a real handle.

    AUTO-1XY, which also asks for initials, gives AUTO-1.
    """
    match = AUTO_HANDLE.match(handle)
    return match[0].upper() if match else None


def own_placeholder(obj: RpslObject) -> str | None:
    """Return the AUTO-n that an object has in place of its own handle, if any."""
    attribute = HANDLE_KEYS.get(obj.class_name)
    return placeholder(obj.get(attribute) or "") if attribute else None


def with_overrides(
    submitted: Sequence[RpslObject], overrides: Sequence[RpslObject]
) -> tuple[list[RpslObject], list[RpslObject]]:
    """Return the objects to apply, and those among them that have been given a new handle.

    Raises `RpslError` if an override differs from what was signed in more than generated values.
    """
    if not overrides:
        return list(submitted), []
    # The positions of the submitted objects, by class and key. A placeholder has no key yet.
    waiting: defaultdict[tuple[str, str | None], deque[int]] = defaultdict(deque)
    for index, obj in enumerate(submitted):
        if obj.class_name in CLASSES:
            submitted_key = None if own_placeholder(obj) else key_of(obj)[0]
            waiting[obj.class_name, submitted_key].append(index)

    objects, renamed = list(submitted), []
    handles: dict[str, str] = {}
    for override in overrides:
        key = key_of(override)[0]
        indexes = waiting[override.class_name, key] or waiting[override.class_name, None]
        if not indexes:
            raise RpslError(f"{override.class_name} {key} was not submitted")
        index = indexes.popleft()
        objects[index] = override
        if auto := own_placeholder(submitted[index]):
            if handles.setdefault(auto, key) != key:
                raise RpslError(f"{auto} is given two handles")
            renamed.append(override)
    for before, after in zip(submitted, objects, strict=True):
        if before is not after and _comparable_form(before, handles) != _comparable_form(after, {}):
            raise RpslError(f"{after.class_name} {key_of(after)[0]} differs from what was signed")
    return objects, renamed


def _comparable_form(obj: RpslObject, handles: dict[str, str]) -> list[tuple[str, str]]:
    """Return the attributes without what a repository may generate, with placeholders filled."""
    generated = _GENERATED | _DERIVED_FROM_KEY if obj.class_name == "key-cert" else _GENERATED
    attributes = []
    for attribute in obj.attributes():
        if attribute.name == "changed":
            value = _DATE.sub("", attribute.value)
        elif attribute.name in HANDLE_ATTRIBUTES:
            items = list_items(attribute.value)
            value = ",".join(handles.get(placeholder(item) or "", item.upper()) for item in items)
        else:  # line by line and with comments, since in a certif both are part of the key
            lines = block(attribute.raw if attribute.name else attribute.text).strip().split(b"\n")
            value = decode(b"\n".join(b" ".join(line.split()) for line in lines))
        if attribute.name not in generated:
            attributes.append((attribute.name, value))
    return attributes
