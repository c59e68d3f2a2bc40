"""Lists the keys that this node believes, and trusts or distrusts one at the operator's word."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError, UsageError, quoted
from irrmirror.key_tracking.enrolment import enrol
from irrmirror.key_tracking.key_lists import listed_keys
from irrmirror.replication.opening import open_replicator
from irrmirror.reports.upkeep import KeyHistory, KeyList
from irrmirror.settings import Settings
from irrmirror.settings.values import fingerprint
from irrmirror.sources.opening import open_database, sources_with_own_key
from irrmirror.sources.views import StoredView
from irrmirror.status.keys import key_health, key_steps
from irrmirror.store import Connection, anchors, sources
from irrmirror.store.sources import SourceState
from irrmirror.trust.anchors import TrustPoint
from irrmirror.trust.certificates import Certificate, read_key_file


class KeyListing(NamedTuple):
    """The keys of signed sources, their past, and what to do about a source that lacks one."""

    present: KeyList
    history: KeyHistory
    notices: list[str]


def list_keys(settings: Settings, source: str | None) -> KeyListing:
    """Return the keys of one source, or of all that have keys."""
    names = [name for name, table in settings.sources.items() if not table.is_ordinary]
    if source:
        names = [_signed_source(settings, source)]
    listing = KeyListing(KeyList(sources={}), KeyHistory(sources={}), [])
    with open_database(settings) as database, database.writing() as connection:
        if not database.is_standby:
            enrol(connection, sources_with_own_key(settings))
        for name in names:
            state = sources.read(connection, name)
            health = key_health(connection, state, settings.sources[name], datetime.now(UTC))
            listing.present.sources[name] = health.statuses()
            listing.history.sources[name] = key_steps(connection, state.id)
            if health.is_stuck:
                listing.notices.extend(f"{name}: {notice}" for notice in health.notices())
    return listing


def trust(settings: Settings, source: str, key: str) -> tuple[str, SourceState]:
    """Accept a key at once. Return its fingerprint, and where the source then stands."""
    return _decide(settings, source, key, TrustPoint.trust)


def distrust(settings: Settings, source: str, key: str) -> tuple[str, SourceState]:
    """Refuse a key. Return its fingerprint, and where the source then stands."""
    return _decide(settings, source, key, TrustPoint.distrust)


def _decide(
    settings: Settings, source: str, typed: str, decision: Callable[[TrustPoint, Certificate], None]
) -> tuple[str, SourceState]:
    name = _signed_source(settings, source)
    with open_replicator(settings) as replicator:
        with replicator.database.writing() as connection:
            key = _named_key(connection, name, typed)
            replicator.writer(connection, name).keys.apply(lambda point: decision(point, key))
        replicator.settle()
        return key.fingerprint, replicator.survey()[name].state


def _signed_source(settings: Settings, source: str) -> str:
    name = settings.source_name(source)
    if settings.sources[name].is_ordinary:
        raise UsageError(f"sources.{name} is an ordinary registry, and has no keys")
    return name


def _named_key(connection: Connection, name: str, typed: str) -> Certificate:
    if Path(typed).is_file():
        return only_key(Path(typed))
    return known_key(connection, [name], typed)


def only_key(path: Path) -> Certificate:
    """Read a file that has to hold exactly one key."""
    key, *others = read_key_file(path)
    if others:
        raise UsageError(f"{path} holds more than one key")
    return key


def known_key(connection: Connection, names: Iterable[str], typed: str) -> Certificate:
    """Return a key that these sources list or have listed. Only a full fingerprint will do."""
    try:
        wanted = fingerprint(typed)
    except ValueError:
        raise UsageError(f"{quoted(typed)} is neither a file nor a full fingerprint") from None
    for name in names:
        state = sources.read(connection, name)
        events = reversed(anchors.history(connection, state.id))
        listed = listed_keys(StoredView(connection, state, state.sequence), name) or ()
        for key in (*(event.anchor.forms[-1] for event in events), *listed):
            if key.fingerprint == wanted:
                return key
    raise IrrmirrorError(f"we have not seen the key {wanted} there")
