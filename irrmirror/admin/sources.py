"""What an operator does to a source by hand: load, reload, list, resume and confirm it."""

from pathlib import Path

from irrmirror.download.rules import shown
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.intake.dumps import Loaded, load_dump
from irrmirror.intake.files import scratch_folder, unpack
from irrmirror.intake.loading import Watcher
from irrmirror.intake.recorder import recording
from irrmirror.registries.follower import Follower
from irrmirror.registries.registry import Registry
from irrmirror.replication.opening import open_replicator
from irrmirror.replication.replicator import Replicator
from irrmirror.reports.upkeep import ListedSource, SourceList
from irrmirror.rpsl.integrity import Integrity
from irrmirror.settings import Settings, SourceSettings
from irrmirror.snapshot.importing import Import, Imported
from irrmirror.sources.opening import open_database, sources_with_own_key
from irrmirror.sources.upstream import Upstream
from irrmirror.store import presence, sources
from irrmirror.store.sources import SourceState


def seed_repository(
    settings: Settings, name: str, files: list[Path], vouch: bool, watcher: Watcher
) -> Imported:
    """Fill an empty repository from a dump. With `vouch`, its objects count as authorized."""
    at_most = Integrity.AUTHORIZED if vouch else Integrity.LEGACY
    configured = sources_with_own_key(settings)
    with open_database(settings) as database:
        importer = Import(database, configured, settings.node.state_dir, watcher)
        return importer.seed(name, files, at_most)


def load_registry(
    settings: Settings,
    name: str,
    files: list[Path],
    serial: int | None,
    force: bool,
    watcher: Watcher,
) -> Loaded:
    """Load a dump that is at hand into an ordinary registry."""
    if not settings.sources[name].is_ordinary:
        raise UsageError(f"sources.{name} has keys, so it takes signed snapshots and no dumps")
    with (
        open_replicator(settings) as replicator,
        scratch_folder(settings.node.state_dir) as scratch,
    ):
        watcher.stage(f"{name}: unpacking")
        unpacked = [unpack(path, scratch) for path in files]
        with recording(replicator, name) as recorder:
            return load_dump(recorder, unpacked, serial, watcher, force)


def reload_registry(settings: Settings, name: str, force: bool, watcher: Watcher) -> Loaded | None:
    """Fetch a registry's dump or NRTMv4 snapshot now, and load it."""
    if not (settings.sources[name].dump or settings.sources[name].nrtm4):
        raise UsageError(f"sources.{name} has neither dump nor nrtm4 to reload from")
    with open_replicator(settings) as replicator:
        registry = Registry(replicator, name, settings.node.state_dir, watcher)
        return Follower(registry).client.reload(force)


def exportable_sources(replicator: Replicator) -> list[str]:
    """Return the sources that have data, less signed ones of which we keep only some classes."""
    progress = replicator.survey()
    names = [
        name
        for name, source in replicator.sources.items()
        if progress[name].state.started
        and (source.settings.keep_classes is None or source.settings.is_ordinary)
    ]
    if not names:
        raise IrrmirrorError("no source has anything to export")
    return names


def resume(settings: Settings, name: str, skip: bool) -> tuple[int, SourceState]:
    """Lift a halt. Return the number of the halted transaction, and where the source is now."""
    with open_replicator(settings) as replicator:
        sequence = replicator.resume(name, skip)
        replicator.settle()
        return sequence, replicator.survey()[name].state


def confirm_restored(settings: Settings, name: str) -> SourceState:
    """Let a restored repository issue transactions again, and return how it stood before."""
    with open_database(settings) as database, database.writing() as connection:
        sources.lock(connection, sources.read(connection, name).id)
        state = sources.read(connection, name)
        sources.change(connection, state.id, restored=None)
        presence.announce(connection)
    return state


def list_of_sources(settings: Settings) -> SourceList:
    listed = {}
    with open_database(settings) as database, database.reading() as connection:
        for name, table in settings.sources.items():
            state = sources.read(connection, name)
            reasons = Upstream.read(connection, state.id).set_aside_reasons
            listed[name] = ListedSource(
                fed_by=_fed_by(table), objects=state.objects, set_aside=reasons
            )
    return SourceList(sources=listed)


def _fed_by(table: SourceSettings) -> str:
    if not table.is_ordinary:
        return "submissions" if table.authoritative else "RFC 2769"
    if table.nrtm4 or table.nrtm3:
        return f"NRTMv4 {shown(table.nrtm4)}" if table.nrtm4 else f"NRTMv3 {table.nrtm3}"
    return f"dump {shown(table.dump[0])}" if table.dump else "load"
