"""Queries as the commands make them.

A command opens the database and builds the indexes that it needs. If it runs inside a node, it is
given that `node`'s query service, and uses what the node has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import QueryError
from irrmirror.query.scope import Scope, parse_pin
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database

if TYPE_CHECKING:  # it imports Twisted
    from irrmirror.query.service import QueryService


@contextmanager
def open_catalog(
    settings: Settings,
    sources: str | None,
    min_integrity: str | None,
    at: str | None,
    say: Callable[[str], None],
    node: QueryService | None,
    with_rpki: bool = True,
) -> Iterator[tuple[Catalog, Scope]]:
    """Yield a catalog with all that is committed so far, and the scope that was typed."""
    with as_usage_error():
        scope = Scope.chosen(settings, sources, min_integrity)
        pin = parse_pin(at or "now", scope)
    refresher = Refresher.of(settings) if with_rpki and not pin else None
    if node:
        if refresher:
            node.current_roas(refresher)  # raises unless the catalog is about to get them
        node.refresh_catalog()
        yield node.catalog, node.catalog.pinned(scope, pin)
        return
    with open_database(settings) as database:
        catalog = Catalog(database, settings)
        if refresher:
            catalog.roas = refresher.current(say)
        catalog.refresh(indexing=False)
        yield catalog, catalog.pinned(scope, pin)


def start_of_period(catalog: Catalog, since: str, end: Scope) -> tuple[Scope, bool]:
    """Return the scope as of `since`, and whether our history begins only after that."""
    with as_usage_error():
        pin = parse_pin(since, end)
    if isinstance(pin, datetime):
        start, is_cut_short = catalog.pinned_or_earliest(end, pin)
    else:
        start, is_cut_short = catalog.pinned(end, pin), False
    if any(at > end.pinned.get(source, at) for source, at in start.pinned.items()):
        raise UsageError("--since is later than --at")
    return start, is_cut_short


def current_roas(settings: Settings, say: Callable[[str], None], node: QueryService | None) -> Roas:
    """Return the ROAs, refreshed if that is due, or raise and say why there are none."""
    if (refresher := Refresher.of(settings)) is None:
        raise UsageError(f"{settings.path} has no [rpki], to say where payloads come from")
    roas = node.current_roas(refresher) if node else refresher.current(say)
    if not (roas and roas.payloads.vrps):
        notices = refresher.report().notices
        raise IrrmirrorError("\n".join(["there is no current RPKI data", *notices]))
    return roas


@contextmanager
def as_usage_error() -> Iterator[None]:
    """Make a query that cannot be read a matter of wrong usage, with exit status 2."""
    try:
        yield
    except QueryError as error:
        raise UsageError(str(error)) from None
