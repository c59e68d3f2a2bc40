"""`query`, `expand`, `diff` and `why`. They read the database, and need no running node."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

from irrmirror.cli.output import counted, print_json, print_table, print_text, say
from irrmirror.cli.rpki import print_roas
from irrmirror.dialect.session import Session
from irrmirror.errors import IrrmirrorError, UsageError, printable
from irrmirror.filters import diff as blame
from irrmirror.filters import expand as listing
from irrmirror.filters import why as filters
from irrmirror.filters.expansion import Expander
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import QueryError
from irrmirror.query.scope import Scope, parse_pin
from irrmirror.query.terms import parse_addresses
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database


class Choices(NamedTuple):
    sources: str | None
    min_integrity: str | None
    at: str | None


@contextmanager
def _opened(
    settings: Settings, choices: Choices, with_rpki: bool = True
) -> Iterator[tuple[Catalog, Scope]]:
    with _as_usage():
        scope = Scope.chosen(settings, choices.sources, choices.min_integrity)
        pin = parse_pin(choices.at or "now", scope)
    with open_database(settings) as database:
        catalog = Catalog(database, settings)
        if with_rpki and not pin and (refresher := Refresher.of(settings)):
            catalog.roas = refresher.current(say)
        catalog.refresh(indexing=False)
        yield catalog, catalog.pinned(scope, pin)


@contextmanager
def _as_usage() -> Iterator[None]:
    try:
        yield
    except QueryError as error:
        raise UsageError(str(error)) from None


def query(settings: Settings, choices: Choices, line: str) -> None:
    with _opened(settings, choices) as (catalog, scope):
        reply = Session(catalog, scope).answer(line.strip())
    if reply.status in ("error", "missing"):
        raise IrrmirrorError(reply.body.decode() or "no entries found")
    print_text(reply.body.rstrip(b"\n") + b"\n" if reply.body else b"")


def expand(
    settings: Settings,
    choices: Choices,
    name: str,
    family: int | None,
    as_numbers: bool,
    as_json: bool,
) -> None:
    with _opened(settings, choices) as opened:
        found = listing.expand(Expander.of(*opened), name, listing.ROUTE_CLASSES[family]).as_json()
    if as_json:
        print_json(found)
        return
    sys.stdout.writelines(f"{each}\n" for each in found["as_numbers" if as_numbers else "prefixes"])
    _warn_of_problems(found)


def why(settings: Settings, choices: Choices, name: str, prefix: str, as_json: bool) -> None:
    with _as_usage():
        span = parse_addresses(prefix)
    with _opened(settings, choices) as opened:
        found = filters.why(Expander.of(*opened), name, span).as_json()
    if as_json:
        print_json(found)
    else:
        for number, way in enumerate(found["ways"] + found["hidden"]):
            print("\n" * bool(number), end="")
            for step in way:
                lead = f"  lists {step['listed_as']}: " if step["listed_as"] else ""
                where = f" ({step['source']}, {step['integrity']})" if step["source"] else ""
                print(printable(f"{lead}{step['class']} {step['key']}{where}"))
            if (validity := way[-1].get("rpki")) and validity["roas"]:
                fate = ", so it is hidden" * (validity["state"] == "invalid")
                print(f"  the RPKI calls it {validity['state']}{fate}:")
                print_roas(validity, "    ")
    if not found["ways"]:
        _warn_of_problems(found)
        raise IrrmirrorError(f"{found['prefix']} is not in {found['set']['key']}")


def diff(
    settings: Settings, choices: Choices, name: str, since: str, family: int | None, as_json: bool
) -> None:
    with _opened(settings, choices, with_rpki=False) as (catalog, until):
        with _as_usage():
            pin = parse_pin(since, until)
        if isinstance(pin, datetime):
            start, is_cut_short = catalog.pinned_or_earliest(until, pin)
        else:
            start, is_cut_short = catalog.pinned(until, pin), False
        if any(at > until.pinned.get(source, at) for source, at in start.pinned.items()):
            raise UsageError("--since is later than --at")
        found = blame.diff(catalog, start, until, name, listing.ROUTE_CLASSES[family]).as_json()
    found["from_start_of_history"] = is_cut_short
    if is_cut_short:
        positions = ", ".join(f"{source} {start.pinned[source]}" for source in start.sources)
        say(f"Our history does not reach back to {since}, so this is from its start: {positions}.")
    rows = [
        [
            f"{sign} {each['prefix']}",
            f"{each['source']} {each['sequence']}",
            each["time"],
            ", ".join(each["maintainers"]) + " (mnt-by)" * (not each["authenticated"]),
            ", ".join(_most_telling(each["objects"], each["prefix"])),
        ]
        for sign, how in (("+", "entered"), ("-", "left"))
        for each in found[how]
    ]
    if as_json:
        print_json(found)
    elif rows:
        print_table([["PREFIX", "TRANSACTION", "TIME", "MAINTAINER", "CHANGED"], *rows])
    else:
        print("No prefix entered or left.")


def _most_telling(objects: list[str], prefix: str) -> list[str]:
    own = [each for each in objects if f" {prefix}AS" in each]
    return (own or [each for each in objects if "/" not in each])[:3]


def _warn_of_problems(found: dict[str, Any]) -> None:
    # Sets are often kept in two registries. It matters most where the smaller one wins.
    shadowed = [
        f"{each['source']}'s {each['key']} with {counted(each['members'], 'member')}, by "
        f"{each['hidden_by']}'s with {each['hidden_by_members'] or 'none'}"
        for each in sorted(found["shadowed"], key=lambda each: each["hidden_by_members"])
        if each["members"] > each["hidden_by_members"]
    ]
    ignored = [f"{each['member']} in {each['set']}" for each in found["ignored"]]
    for what, items in (
        ("not found", found["missing"]),
        ("hidden by a set of the same name", shadowed),
        ("members that are ignored", ignored),
    ):
        if items:
            more = f" and {len(items) - 10} more" if len(items) > 10 else ""
            separator = ", " if what == "not found" else "; "
            print(
                printable(f"irrmirror: {what}: {separator.join(items[:10])}{more}"), file=sys.stderr
            )
