"""The answer to `!J`: each source's status, under the keys that IRRd has for it."""

from irrmirror.query.catalog import Catalog
from irrmirror.reports.rpki import RpkiStatus
from irrmirror.reports.status import SourceStatus
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.status.sources import source_statuses
from irrmirror.store.sources import SourceState


def source_details(catalog: Catalog) -> dict[str, object]:
    """Return the JSON for every alias and source, and for the RPKI's pseudo-source."""
    settings, states = catalog.settings, catalog.present.states
    with catalog.database.reading() as connection:
        statuses = source_statuses(connection, settings)
    details: dict[str, object] = {
        alias: {"source_type": "alias", "aliased_sources": sources}
        for alias, sources in settings.query.aliases.items()
    }
    for name, status in statuses.items():
        details[name] = _of_source(settings, states[name], status)
    if refresher := Refresher.of(settings):
        details[PSEUDO_SOURCE] = _of_roas(refresher.report())
    return details


def _of_source(settings: Settings, state: SourceState, status: SourceStatus) -> dict[str, object]:
    table, ours = settings.sources[state.name], status.as_json()
    has_journal = state.serial > state.kept_after
    return {
        "source_type": "regular",
        "object_class_filter": table.keep_classes,
        "rpki_rov_filter": bool(settings.rpki) and not table.rpki_excluded,
        "scopefilter_enabled": False,
        "local_journal_kept": True,
        "serial_oldest_journal": state.kept_after + 1 if has_journal else None,
        "serial_newest_journal": state.serial if has_journal else None,
        "serial_newest_mirror": status.serial,
        "synchronised_serials": status.serial == state.serial,
        "rpsl_data_updated": ours["timestamp"],
        "last_update": ours["last_heard"],
        **ours,
    }


def _of_roas(status: RpkiStatus) -> dict[str, object]:
    ours = status.as_json()
    return {
        "source_type": "regular",
        "authoritative": False,
        "object_class_filter": None,
        "rpki_rov_filter": True,
        "scopefilter_enabled": False,
        "local_journal_kept": False,
        "serial_oldest_journal": None,
        "serial_newest_journal": None,
        "serial_newest_mirror": None,
        "synchronised_serials": False,
        "rpsl_data_updated": ours["generated"] or ours["last_contact"],
        "last_update": ours["last_contact"],
        "state": status.state,
    }
