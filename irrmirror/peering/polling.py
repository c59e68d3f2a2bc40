"""Catching up once, for a node that is not kept running."""

import logging
from collections.abc import Iterator, Sequence

from twisted.internet.defer import Deferred

from irrmirror.errors import IrrmirrorError
from irrmirror.net.threads import wait_at_most
from irrmirror.peering.dialing import Dialer, PeerError
from irrmirror.peering.mesh import Mesh
from irrmirror.replication.service import ReplicationService
from irrmirror.sources.progress import Progress

logger = logging.getLogger(__name__)

_OUTAGE_SECONDS = 30


async def poll_once(mesh: Mesh, dialers: Sequence[Dialer]) -> None:
    """Poll each peer once. Raise an error if none answers, or if a source is stuck."""
    polling = Deferred.fromCoroutine(_poll_each(mesh.service, dialers))
    outage = None
    while not polling.called:  # unlike a node, a job from cron must not wait for ever
        await wait_at_most(mesh.reactor, _OUTAGE_SECONDS, polling)
        if outage and mesh.service.outage:
            raise IrrmirrorError(outage)
        outage = mesh.service.outage
    await polling


async def _poll_each(service: ReplicationService, dialers: Sequence[Dialer]) -> None:
    """Poll one peer after another, so that each is asked only for what is still missing."""
    await service.settled()
    before, answered = service.progress, 0
    for dialer in dialers:
        try:
            await dialer.poll()
            answered += 1
        except PeerError as error:
            logger.warning("%s: %s", dialer.peer.address, error)
    await service.settled()
    if not answered:
        raise IrrmirrorError("no peer answered")
    for name, progress in service.progress.items():
        if progress.is_proven_behind and progress.should_request:
            await service.note_unobtainable(name, progress.wanted)
    problems: list[str] = []
    for name in before:
        problems.extend(_problems_of(name, before[name], service.progress[name]))
    if problems:
        raise IrrmirrorError("\n".join(problems))


def _problems_of(name: str, before: Progress, after: Progress) -> Iterator[str]:
    """Yield the reason why a source could not catch up, if there is one."""
    if after.state.halted:
        yield f"{name} is halted at {after.sequence + 1}: {after.state.halted}"
    elif after.state.unvouched:
        yield f"{name} is signed by a key that is not trusted yet; see `irrmirror keys list`"
    elif after.state.dropped > before.state.dropped and after.sequence == before.sequence:
        yield f"all that came for {name} was dropped; is sources.{name}.keys up to date?"
    elif after.needs_snapshot:
        yield f"no peer has {name} {after.wanted}; a newer snapshot is needed"
