"""The values of `mnt-routes`, `reclaim` and `no-reclaim` (RFC 2725 §10.1, RFC 4012 §5)."""

import re
from typing import NamedTuple

from irrmirror.errors import quoted
from irrmirror.rpsl import numbers
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.numbers import PrefixRange, Span
from irrmirror.rpsl.objects import list_items

_SHORT_PREFIX = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,3}){0,2})/")
_BARE_OPERATOR = re.compile(r"(/[0-9]{1,3})([-+])$")


class RouteRight(NamedTuple):
    """One `mnt-routes` value: who may add routes, and for which prefixes."""

    maintainers: list[str]
    ranges: list[PrefixRange] | None  # None for ANY


def parse_mnt_routes(value: str) -> RouteRight:
    """Read maintainers, optionally followed by ANY or by prefix ranges in braces."""
    names, brace, rest = value.partition("{")
    maintainers = [upper(name) for name in list_items(names)]
    if not brace and maintainers[-1:] == ["ANY"]:
        maintainers.pop()
    if not maintainers or (brace and not rest.endswith("}")):
        raise RpslError(f"{quoted(value)} is not maintainers followed by ANY or {{prefix ranges}}")
    if not brace or rest[:-1].strip().upper() == "ANY":
        return RouteRight(maintainers, None)
    return RouteRight(maintainers, [_prefix_range(item) for item in list_items(rest[:-1])])


def parse_reclaim(value: str) -> list[PrefixRange] | None:
    """Return the ranges that a `reclaim` or `no-reclaim` lists, or None for ALL."""
    if value.upper() == "ALL":
        return None
    items = [item.strip() for item in value.strip("{} ").split(",") if item.strip()]
    if not items:
        raise RpslError("it lists nothing; write ALL, prefix ranges or AS ranges")
    return [_prefix_range(item) if "/" in item else _all_within(_range(item)) for item in items]


def _range(text: str) -> Span:
    if text[:2].upper() != "AS":
        return numbers.parse_ipv4_range(text)
    return numbers.parse_as_range(text if "-" in text else f"{text}-{text}")


def _all_within(span: Span) -> PrefixRange:
    return PrefixRange(span, 0, span.bits)


def _prefix_range(text: str) -> PrefixRange:
    """Read a prefix range, also in the shorthand of RFC 2725's examples: 192.168.146/23+.

    There a shortened prefix without an operator stands for its more specifics too.
    """
    if short := _SHORT_PREFIX.match(text):
        text = short[1] + ".0" * (3 - short[1].count(".")) + text[short.end(1) :]
        if text.rpartition("/")[2].isdigit():
            text += "+"
    return numbers.parse_prefix_range(_BARE_OPERATOR.sub(r"\1^\2", text))
