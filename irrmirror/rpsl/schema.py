"""The class schemas, read from `classes.toml`."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

_DATA = tomllib.loads(files(__package__).joinpath("classes.toml").read_text("utf-8"))


@dataclass(frozen=True, slots=True)
class Occurs:
    """How often an attribute may appear in an object."""

    mandatory: bool
    repeatable: bool


_OCCURS = {
    "one": Occurs(mandatory=True, repeatable=False),
    "some": Occurs(mandatory=True, repeatable=True),
    "maybe": Occurs(mandatory=False, repeatable=False),
    "any": Occurs(mandatory=False, repeatable=True),
}


@dataclass(frozen=True, slots=True)
class Schema:
    """What the objects of one class look like. `classes.toml` explains the fields."""

    name: str
    key_kind: str
    key_attribute: str
    attributes: Mapping[str, Occurs]
    one_of: tuple[str, ...]
    set_prefix: str | None


def _inherited_tables(name: str) -> list[dict[str, Any]]:
    """Return the tables in `classes.toml` that define a class, the most general first."""
    table = _DATA["classes"][name]
    return [
        *(_inherited_tables(table["like"]) if "like" in table else [_DATA["every-class"]]),
        table,
    ]


def _schema(name: str) -> Schema:
    merged: dict[str, Any] = {}
    attributes: dict[str, Occurs] = {}
    for table in _inherited_tables(name):
        merged |= table
        for heading, occurs in _OCCURS.items():
            attributes |= dict.fromkeys(table.get(heading, ()), occurs)
    key_attribute = merged.get("key-from", name)
    attributes[name] = attributes[key_attribute] = _OCCURS["one"]
    one_of = tuple(merged.get("one-of", ()))
    return Schema(name, merged["key"], key_attribute, attributes, one_of, merged.get("set-prefix"))


CLASSES = {name: _schema(name) for name in _DATA["classes"]}
ATTRIBUTES = frozenset(name for schema in CLASSES.values() for name in schema.attributes)
VALUE_TYPES: dict[str, str] = {
    attribute: kind for kind, attributes in _DATA["types"].items() for attribute in attributes
}
INDEXED: frozenset[str] = frozenset(_DATA["index"]["attributes"])
# The class of the sets that an object can join by `member-of`, as far as filters go.
SET_CLASS_OF = {"aut-num": "as-set", "route": "route-set", "route6": "route-set"}
