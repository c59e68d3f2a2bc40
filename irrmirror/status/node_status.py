"""All that `status` reports."""

from typing import Any

from irrmirror.download.progress import under_way
from irrmirror.query import late_sources
from irrmirror.query.scope import Scope
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.status.rtr_notices import read_notices
from irrmirror.status.source_health import status_report
from irrmirror.store import Connection, sources
from irrmirror.store.sources import SourceState


def whole_status(connection: Connection, settings: Settings) -> dict[str, Any]:
    refresher = Refresher.of(settings)
    report = status_report(connection, settings)
    report["rpki"] = refresher.report() if refresher else None
    subjects = report["sources"] | ({PSEUDO_SOURCE: report["rpki"]} if refresher else {})
    transfers = under_way(settings.node.state_dir)
    for transfer in transfers:
        if transfer.source in subjects:
            subjects[transfer.source]["notices"].append(str(transfer))
    report["downloads"] = [transfer._asdict() for transfer in transfers]
    report["rtr"] = {"notices": read_notices(settings.node.state_dir)}
    states = {name: sources.read(connection, name) for name in settings.sources}
    late = late_sources.late_sources(settings, states)
    empty = {name for name, state in states.items() if not state.started}
    if refresher and not refresher.has_had_payloads:
        empty.add(PSEUDO_SOURCE)
    for name in empty & late:
        subjects[name]["notices"].append("queries are answered without it until it is loaded")
    return report | {"queries": _queries(settings, states, late, PSEUDO_SOURCE in empty - late)}


def _queries(
    settings: Settings, states: dict[str, SourceState], late: frozenset[str], lacks_roas: bool
) -> dict[str, Any]:
    """Say what keeps the default queries of each whois port and of HTTP from being answered."""
    selections = [view.sources for view in settings.whois.views]
    if settings.whois.listen or settings.http.listen:
        selections.append(None)
    awaited: dict[str, None] = {}
    for scope in (Scope.of(settings, names) for names in selections):
        names = late_sources.awaited(scope, states, late)
        awaited |= {name: None for name in names if settings.sources[name].has_upstream}
        if scope.has_roas and lacks_roas:
            awaited[PSEUDO_SOURCE] = None
    notice = (
        f"queries that name no sources wait for {', '.join(awaited)}, and then fail. To answer "
        "without, list the others in query.default_sources, or use `irrmirror source remove`; "
        "then send the node SIGHUP"
    )
    return {"waiting_for": list(awaited), "notices": [notice] if awaited else []}
