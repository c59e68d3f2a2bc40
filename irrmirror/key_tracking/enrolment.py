"""Brings the store in line with the configured sources: their rows, keys and rules."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.settings import SourceSettings
from irrmirror.sources.source import Source
from irrmirror.store import Connection, notes, sources

# The settings that verdicts depend on. An audit has to know how they stood in the past.
_RULES = {
    "authorization",
    "on_failure",
    "syntax",
    "allow_weak_keys",
    "allow_auth_none",
    "keep_classes",
    "trust",
    "depends_on",
    "private_classes",
}


def enrol(connection: Connection, configured: Mapping[str, Source]) -> dict[str, KeyTracker]:
    """Register the sources in the store, and record the keys and rules of the replicated ones.

    Returns a key tracker for each replicated source.
    """
    sources.register(connection, configured)
    states, now, trackers = sources.read_all(connection), datetime.now(UTC), {}
    for name, source in sorted(configured.items()):  # in one order, as rows may get locked
        if source.is_replicated:
            trackers[name] = KeyTracker(connection, source, states[name], now)
            trackers[name].configure()
            known, rules = rules_of_the_past(connection, states[name].id), rules_of(source.settings)
            if rules not in known:
                notes.write(connection, states[name].id, "rules", {"all": [rules, *known]})
    return trackers


def rules_of(settings: SourceSettings) -> dict[str, Any]:
    """Return those settings of a source that its verdicts depend on."""
    return settings.model_dump(include=_RULES)


def rules_of_the_past(connection: Connection, source_id: int) -> list[dict[str, Any]]:
    """Return every set of rules that the source has been configured with, the newest first."""
    return list(notes.read(connection, source_id, "rules").get("all", ()))
