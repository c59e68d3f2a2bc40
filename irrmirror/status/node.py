"""Puts together all that `status` reports."""

from collections.abc import Collection, Mapping

from irrmirror import __version__
from irrmirror.download.progress import under_way
from irrmirror.query import late_sources
from irrmirror.query.scope import Scope
from irrmirror.reports.status import (
    DownloadStatus,
    NodeIdentity,
    NodeStatus,
    PeerStatus,
    QueryStatus,
    RtrStatus,
)
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.status.rtr_notices import read_notices
from irrmirror.status.sources import source_statuses
from irrmirror.store import Connection, presence, sources
from irrmirror.store.sources import SourceState


def node_status(connection: Connection, settings: Settings) -> NodeStatus:
    """Return how the node is, whether or not it is running."""
    state_dir, refresher = settings.node.state_dir, Refresher.of(settings)
    peers = presence.running_peers(connection)
    states = {name: sources.read(connection, name) for name in settings.sources}
    late = late_sources.late_sources(settings, states)
    empty = {name for name, state in states.items() if not state.started}
    if refresher and not refresher.has_had_payloads:
        empty.add(PSEUDO_SOURCE)

    status = NodeStatus(
        node=NodeIdentity(name=settings.node.name, version=__version__, running=peers is not None),
        sources=source_statuses(connection, settings),
        peers=[PeerStatus(**peer) for peer in peers or ()],
        rpki=refresher.report() if refresher else None,
        downloads=[],
        rtr=RtrStatus(notices=read_notices(state_dir)),
        queries=_query_status(settings, states, late, PSEUDO_SOURCE in empty - late),
    )
    for transfer in under_way(state_dir):
        status.downloads.append(DownloadStatus(**transfer._asdict()))
        _add_notice(status, transfer.source, str(transfer))
    for name in empty & late:
        _add_notice(status, name, "queries are answered without it until it is loaded")
    return status


def _add_notice(status: NodeStatus, source: str, notice: str) -> None:
    if source in status.sources:
        status.sources[source].notices.append(notice)
    elif source == PSEUDO_SOURCE and status.rpki:
        status.rpki.notices.append(notice)


def _query_status(
    settings: Settings, states: Mapping[str, SourceState], late: frozenset[str], lacks_roas: bool
) -> QueryStatus:
    """Say what keeps the default queries of each whois port and of HTTP from being answered."""
    selections = [view.sources for view in settings.whois.views]
    if settings.whois.listen or settings.http.listen:
        selections.append(None)
    awaited = []
    for selection in selections:
        scope = Scope.of(settings, selection)
        names = late_sources.awaited(scope, states, late)
        awaited += [name for name in names if settings.sources[name].has_upstream]
        if scope.has_roas and lacks_roas:
            awaited.append(PSEUDO_SOURCE)
    awaited = list(dict.fromkeys(awaited))
    return QueryStatus(waiting_for=awaited, notices=[_way_out(awaited)] if awaited else [])


def _way_out(awaited: Collection[str]) -> str:
    return (
        f"queries that name no sources wait for {', '.join(awaited)}, and then fail. To answer "
        "without, list the others in query.default_sources, or use `irrmirror source remove`; "
        "then send the node SIGHUP"
    )
