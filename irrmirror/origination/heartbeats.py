"""A repository's heartbeats (RFC 2769 §7.3.2), and its active refresh."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from irrmirror.errors import IrrmirrorError
from irrmirror.net.threads import Reactor, sleep
from irrmirror.origination.active_refresh import refresh_if_due
from irrmirror.origination.readiness import Readiness
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.service import ReplicationService
from irrmirror.sources.expiry import heartbeat_interval_of
from irrmirror.sources.views import StoredView
from irrmirror.store import sources
from irrmirror.store.database import Database
from irrmirror.trust.signing import SigningError
from irrmirror.wire.events import Heartbeat
from irrmirror.wire.writers import heartbeat

logger = logging.getLogger(__name__)

_POLL_SECONDS = 5  # the interval can be changed by a transaction


async def beat(
    reactor: Reactor,
    service: ReplicationService,
    name: str,
    readiness: Readiness,
    send: Callable[[Heartbeat], None],
) -> None:
    """Send a repository's heartbeats and active refreshes when they are due, until cancelled."""
    last_sent = last_error = None
    while True:
        pause: float = _POLL_SECONDS
        if await readiness.obstacle() is None:
            try:
                if await service.write(partial(_refresh, service.replicator, name)):
                    await service.refresh()
                last_error = None
            except IrrmirrorError as error:
                if str(error) != last_error:
                    logger.error("%s cannot refresh its keys: %s", name, error)
                last_error = str(error)
            due, pause = await service.write(
                partial(_heartbeat_if_due, service.replicator.database, name, last_sent)
            )
            if due:
                last_sent = due.timestamp
                send(due)
                await service.refresh()
        await sleep(reactor, min(pause, _POLL_SECONDS))


def _refresh(replicator: Replicator, name: str) -> bool:
    try:
        return refresh_if_due(replicator, name)
    except SigningError as error:  # waiting for the key would hold up every other source
        raise IrrmirrorError(str(error)) from None


def _heartbeat_if_due(
    database: Database, name: str, last: datetime | None
) -> tuple[Heartbeat | None, float]:
    """Record a heartbeat if one is due. Return it or None, and the seconds until the next."""
    now = datetime.now(UTC)
    with database.writing() as connection:
        state = sources.read(connection, name)
        interval = heartbeat_interval_of(name, StoredView(connection, state, state.sequence))
        if last and last <= now < last + interval:
            return None, (last + interval - now).total_seconds()
        new = heartbeat(name, state.sequence, now)
        if state.started and sources.record_heartbeat(connection, new):
            return new, (new.timestamp + interval - now).total_seconds()
    return None, 1
