"""`load` and the `source` commands."""

from pathlib import Path
from typing import Any

import tomlkit

from irrmirror.cli.editing import edit
from irrmirror.cli.output import counted, print_json, print_table
from irrmirror.cli.progress_bar import ProgressBar
from irrmirror.cli.setting_up import checked_name
from irrmirror.cli.snapshots import leftovers, print_imported
from irrmirror.download.rules import shown
from irrmirror.errors import UsageError, printable
from irrmirror.intake.dumps import Loaded, load_dump
from irrmirror.intake.files import scratch_folder, unpack
from irrmirror.intake.recorder import recording
from irrmirror.registries import presets
from irrmirror.registries.follower import Follower
from irrmirror.registries.nrtm4_keys import read_key
from irrmirror.registries.registry import Registry
from irrmirror.replication.opening import open_replicator
from irrmirror.rpsl.integrity import Integrity
from irrmirror.settings import Settings, SourceSettings, load_settings
from irrmirror.snapshot.importing import Import
from irrmirror.sources.opening import open_database, sources_with_own_key
from irrmirror.sources.upstream import Upstream
from irrmirror.store import bulk, presence, sources


def load(
    settings: Settings, source: str, files: list[Path], serial: int | None, force: bool, vouch: bool
) -> None:
    name = settings.source_name(source)
    if settings.sources[name].authoritative:
        at_most = Integrity.AUTHORIZED if vouch else Integrity.LEGACY
        configured = sources_with_own_key(settings)
        with open_database(settings) as database, ProgressBar() as bar:
            importer = Import(database, configured, settings.node.state_dir, bar)
            result = importer.seed(name, files, at_most)
        print_imported(result)
        return
    if vouch or not settings.sources[name].is_ordinary:
        raise UsageError(
            "--vouch is only for seeding a repository"
            if vouch
            else f"sources.{name} has keys, so it takes signed snapshots and no dumps"
        )
    with (
        open_replicator(settings) as replicator,
        scratch_folder(settings.node.state_dir) as scratch,
        ProgressBar() as bar,
    ):
        bar.stage(f"{name}: unpacking")
        unpacked = [unpack(path, scratch) for path in files]
        with recording(replicator, name) as recorder:
            loaded = load_dump(recorder, unpacked, serial, bar, force)
    _print_loaded(name, loaded)


def reload(settings: Settings, source: str, force: bool) -> None:
    name = settings.source_name(source)
    if not (settings.sources[name].dump or settings.sources[name].nrtm4):
        raise UsageError(f"sources.{name} has neither dump nor nrtm4 to reload from")
    with open_replicator(settings) as replicator, ProgressBar() as bar:
        loaded = Follower(Registry(replicator, name, settings.node.state_dir, bar)).client.reload(
            force
        )
    if loaded:
        _print_loaded(name, loaded)


def _print_loaded(name: str, loaded: Loaded) -> None:
    changes = [] if loaded.changed is None else [counted(loaded.changed, "change")]
    parts = [
        f"{name}: {counted(loaded.objects, 'object')}",
        *changes,
        *leftovers(loaded.tally, loaded.superseded),
    ]
    print("; ".join(parts) + ".")


def add(config: Path, typed: list[str], given: presets.Table, every: bool, bare: bool) -> None:
    """Add sources to the settings file, all or none. With `bare`, presets play no part."""
    names = list(dict.fromkeys(checked_name(name, "NAME") for name in typed))
    given = {key: value for key, value in given.items() if value}
    if not (names or every):
        raise UsageError("name a source, or give --all; `source list --presets` shows the presets")
    if (every or len(names) > 1) and given.keys() - {"keep_classes"}:
        raise UsageError("addresses and keys are for one source at a time")
    existing = load_settings(config).sources
    for name in names:
        if name in existing:
            raise UsageError(f"{name} is a source already")
        if not (bare or name in presets.PRESETS or given.keys() - {"keep_classes"}):
            _refuse_a_slip(name)
    if every:
        names = [name for name in presets.usual_names() if name not in (*existing, *names)] + names
    given = _with_paths_anchored(given)
    tables = {name: given if bare else presets.amended(name, given) for name in names}
    if not tables:
        print("All the usual registries are sources already.")
        return
    edit(config, "sources", lambda sources: sources.update(tables))
    if len(tables) == 1:
        print(tomlkit.dumps({"sources": tables}))
    verb = "is" if len(tables) == 1 else "are"
    print(f"{', '.join(tables)} {verb} added to {config}. A running node takes that up on SIGHUP.")
    for name, table in tables.items():
        if not table.keys() - {"keep_classes"}:
            print(f"{name} has no preset, so fill it with `irrmirror load {name} FILE`.")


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
    """A path as typed starts here, and in the settings it would start at their file."""
    return str(location) if "://" in str(location) else str(Path(location).absolute())


def remove(config: Path, source: str, purge: bool) -> None:
    settings = load_settings(config)
    name = checked_name(source, "SOURCE") if purge else settings.source_name(source)
    if purge and name in settings.sources and settings.sources[name].authoritative:
        raise UsageError(f"{name} is this node's own repository, and is not purged")
    if name in settings.sources:
        if name in settings.discovered:
            raise UsageError(f"{name} was discovered; put it in discovery.ignore")
        edit(
            config,
            "sources",
            lambda tables: tables.remove(next(key for key in tables if key.upper() == name)),
        )
    if purge:
        with open_database(settings) as database, database.writing() as connection:
            if (
                not (source_id := sources.read(connection, name).id)
                and name not in settings.sources
            ):
                raise UsageError(f"there is no source {name}")
            sources.lock(connection, source_id)
            bulk.purge(connection, sources.read(connection, name))
            presence.announce(connection)
    data = "with its data" if purge else "and its data is kept until you add --purge"
    print(f"{name} is removed, {data}. Send a running node SIGHUP.")


def list_presets(as_json: bool) -> None:
    tables = {name: presets.amended(name, {}) for name in presets.PRESETS}
    if as_json:
        print_json({"presets": tables})
        return
    rows = [
        [
            name,
            table.get("nrtm4") or table.get("nrtm3", "-"),
            table.get("serial", "-/").rpartition("/")[0],
        ]
        for name, table in tables.items()
    ]
    print_table([["PRESET", "NRTM", "DUMPS"], *rows])


def list_sources(settings: Settings, as_json: bool) -> None:
    listed: dict[str, dict[str, Any]] = {}
    with open_database(settings) as database, database.reading() as connection:
        for name, table in settings.sources.items():
            state = sources.read(connection, name)
            reasons = Upstream.read(connection, state.id).set_aside_reasons
            listed[name] = {
                "fed_by": _fed_by(table),
                "objects": state.objects,
                "set_aside": reasons,
            }
    if as_json:
        print_json({"sources": listed})
        return
    print_table(
        [
            ["SOURCE", "OBJECTS", "FED BY"],
            *([n, each["objects"], each["fed_by"]] for n, each in listed.items()),
        ]
    )
    for name, each in listed.items():
        for reason in each["set_aside"]:
            print(printable(f"{name}: {reason}"))


def _fed_by(table: SourceSettings) -> str:
    if not table.is_ordinary:
        return "submissions" if table.authoritative else "RFC 2769"
    if table.nrtm4 or table.nrtm3:
        return f"NRTMv4 {shown(table.nrtm4)}" if table.nrtm4 else f"NRTMv3 {table.nrtm3}"
    return f"dump {shown(table.dump[0])}" if table.dump else "load"
