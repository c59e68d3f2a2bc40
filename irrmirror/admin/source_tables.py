"""Adds sources to the settings file, and removes them."""

from collections.abc import Iterable
from pathlib import Path

from irrmirror.admin.settings_file import edit
from irrmirror.errors import UsageError
from irrmirror.registries import presets
from irrmirror.registries.nrtm4_keys import read_key
from irrmirror.settings import Settings, load_settings
from irrmirror.sources.opening import open_database
from irrmirror.store import bulk, presence, sources


def add_sources(
    config: Path, names: list[str], given: presets.Table, with_usual: bool, with_presets: bool
) -> dict[str, presets.Table]:
    """Add all of the sources or none, and return their tables. `given` amends their presets."""
    has_addresses = bool(given.keys() - {"keep_classes"})
    if not (names or with_usual):
        raise UsageError("name a source, or give --all; `source list --presets` shows the presets")
    if (with_usual or len(names) > 1) and has_addresses:
        raise UsageError("addresses and keys are for one source at a time")
    existing = load_settings(config).sources
    for name in names:
        if name in existing:
            raise UsageError(f"{name} is a source already")
        if with_presets and name not in presets.PRESETS and not has_addresses:
            _refuse_a_slip(name)
    if with_usual:
        names = [name for name in presets.usual_names() if name not in (*existing, *names)] + names
    given = _with_paths_anchored(given)
    tables = {name: presets.amended(name, given) if with_presets else given for name in names}
    if tables:
        edit(config, "sources", lambda sources: sources.update(tables))
    return tables


def _refuse_a_slip(name: str) -> None:
    if meant := presets.probably_meant(name):
        raise UsageError(
            f"{name} is no preset; did you mean {meant}? For an empty source, add --no-preset"
        )


def _with_paths_anchored(given: presets.Table) -> presets.Table:
    anchored = dict(given)
    for key in given.keys() & {"dump", "keys"}:
        anchored[key] = [_anchored(location) for location in given[key]]
    for key in given.keys() & {"serial", "nrtm4", "nrtm4_key"}:
        anchored[key] = _anchored(given[key])
    if "nrtm4_key" in anchored:
        read_key(anchored["nrtm4_key"], "--nrtm4-key")
    return anchored


def _anchored(location: str | Path) -> str:
    """Make a path absolute. In the settings, a relative one would start at their folder."""
    return str(location) if "://" in str(location) else str(Path(location).absolute())


def remove_source(config: Path, settings: Settings, name: str, purge: bool) -> None:
    """Take a source out of the settings file and, with `purge`, delete its data."""
    if name in settings.sources:
        if purge and settings.sources[name].authoritative:
            raise UsageError(f"{name} is this node's own repository, and is not purged")
        if name in settings.discovered:
            raise UsageError(f"{name} was discovered; put it in discovery.ignore")
        edit(config, "sources", lambda tables: tables.remove(_as_written(name, tables)))
    if purge:
        _purge(settings, name)


def _as_written(name: str, headings: Iterable[str]) -> str:
    return next(heading for heading in headings if heading.upper() == name)


def _purge(settings: Settings, name: str) -> None:
    with open_database(settings) as database, database.writing() as connection:
        source_id = sources.read(connection, name).id
        if not source_id and name not in settings.sources:
            raise UsageError(f"there is no source {name}")
        sources.lock(connection, source_id)
        bulk.purge(connection, sources.read(connection, name))
        presence.announce(connection)
