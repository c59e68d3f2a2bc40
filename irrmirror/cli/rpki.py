"""`validity`."""

from typing import Any

from irrmirror.cli.output import print_json, say
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.query.errors import QueryError
from irrmirror.query.terms import parse_addresses, parse_origin
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import Settings


def validity(settings: Settings, prefix: str, origin: str, as_json: bool) -> None:
    try:
        route = parse_addresses(prefix), parse_origin(origin, bare=True)
    except QueryError as error:
        raise UsageError(str(error)) from None
    if (refresher := Refresher.of(settings)) is None:
        raise UsageError(f"{settings.path} has no [rpki], to say where payloads come from")
    if not ((roas := refresher.current(say)) and roas.payloads.vrps):
        notices = refresher.report()["notices"]
        raise IrrmirrorError("\n".join(["there is no current RPKI data", *notices]))
    found = roas.validity(*route).as_json()
    if as_json:
        print_json(found)
    else:
        print(f"{found['prefix']} from {found['origin']} is {found['state'].replace('_', ' ')}")
        print_roas(found, "  ")


def print_roas(found: dict[str, Any], indent: str) -> None:
    for each in found["roas"]:
        anchor = f" ({each['trust_anchor']})" * bool(each["trust_anchor"])
        roa = f"{each['prefix']}-{each['max_length']} {each['origin']}{anchor}"
        print(f"{indent}ROA {roa}: {each['mismatch'] or 'matches'}")
