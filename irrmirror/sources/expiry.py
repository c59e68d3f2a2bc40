"""How long a silent repository stays authoritative (RFC 2769 §5.1)."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.times import parse_duration, parse_moment
from irrmirror.rpsl.versions import View
from irrmirror.settings import SourceSettings
from irrmirror.sources.upstream import Upstream
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection
from irrmirror.store.sources import SourceState

# For a repository that states none: twice the longest heartbeat interval that §7.3.2 allows.
DEFAULT_EXPIRE = timedelta(days=2)
_DEFAULT_HEARTBEAT = timedelta(hours=1)


def expire_of(name: str, view: View) -> timedelta:
    """Return how long a repository may be silent: its `expire`, or else the default."""
    stated = _stated_duration(name, view, "expire")
    return DEFAULT_EXPIRE if stated is None else stated


def heartbeat_interval_of(name: str, view: View) -> timedelta:
    """Return a repository's `heartbeat-interval`, kept below a day as §7.3.2 requires."""
    interval = _stated_duration(name, view, "heartbeat-interval") or _DEFAULT_HEARTBEAT
    return min(interval, timedelta(hours=23))


def _stated_duration(name: str, view: View, attribute: str) -> timedelta | None:
    """Return a duration from a repository's own `repository` object, if it has a valid one."""
    if repository := view.get(ObjectId("repository", name)):
        with suppress(RpslError):
            return parse_duration(repository.obj.require(attribute))
    return None


class Liveness(NamedTuple):
    """When a source last gave a sign of life, and for how long it may be silent."""

    last_heard: datetime | None
    expire: timedelta
    is_expired: bool


def liveness_of(connection: Connection, state: SourceState, settings: SourceSettings) -> Liveness:
    """Return when a source was last heard of, and whether it has expired.

    A repository is judged by its transactions and heartbeats, and a registry by our contacts with
    it.
    """
    last_heard = max(filter(None, (state.alive_at, state.heartbeat_timestamp)), default=None)
    if not settings.is_ordinary:
        expire = expire_of(state.name, StoredView(connection, state, state.sequence))
    else:
        usual = max(3600, 3 * settings.seconds_between_polls)
        expire = timedelta(seconds=settings.stale_after or usual)
        if not settings.has_upstream:  # it is loaded by hand, and never expires
            return Liveness(last_heard, expire, is_expired=False)
        upstream = Upstream.read(connection, state.id)
        contacts = upstream.last_contact, upstream.last_dump_contact
        last_heard = max(map(parse_moment, filter(None, contacts)), default=None)
    is_expired = last_heard is not None and datetime.now(UTC) - last_heard > expire
    return Liveness(last_heard, expire, is_expired)
