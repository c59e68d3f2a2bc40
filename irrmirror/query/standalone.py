"""Queries without a running node, as the commands make them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import QueryError
from irrmirror.query.scope import Scope, parse_pin
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database


@contextmanager
def open_catalog(
    settings: Settings,
    sources: str | None,
    min_integrity: str | None,
    at: str | None,
    say: Callable[[str], None],
    with_rpki: bool = True,
) -> Iterator[tuple[Catalog, Scope]]:
    """Yield a catalog that indexes a source when it is needed, and the scope that was typed."""
    with as_usage_error():
        scope = Scope.chosen(settings, sources, min_integrity)
        pin = parse_pin(at or "now", scope)
    with open_database(settings) as database:
        catalog = Catalog(database, settings)
        if with_rpki and not pin and (refresher := Refresher.of(settings)):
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


def current_roas(settings: Settings, say: Callable[[str], None]) -> Roas:
    """Return the ROAs, refreshed if that is due, or raise and say why there are none."""
    if (refresher := Refresher.of(settings)) is None:
        raise UsageError(f"{settings.path} has no [rpki], to say where payloads come from")
    roas = refresher.current(say)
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
