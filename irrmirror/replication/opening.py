"""From settings to a replicator: the sources' keys, the node's own, and the database."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.replication.replicator import Replicator
from irrmirror.settings import Settings, load_settings
from irrmirror.sources.opening import (
    open_database,
    open_signer,
)
from irrmirror.sources.source import load_sources


@contextmanager
def open_replicator(settings: Settings) -> Iterator[Replicator]:
    """Yield a configured replicator, and close its worker and its database afterwards."""
    try:
        signer = open_signer(settings)
    except UsageError:
        # A standby may share the settings of the primary, and has no use for the key.
        if not _is_standby(settings):
            raise
        signer = None
    sources = load_sources(settings, signer.certificate if signer else None)
    with open_database(settings) as database:
        replicator = Replicator(database, lambda: open_signer(load_settings(settings.path)))
        replicator.configure(sources, settings.node.name, signer)
        with closing(replicator.worker):
            yield replicator


def reconfigure(replicator: Replicator, settings: Settings) -> None:
    """Give a running replicator the sources and the signing key of new settings."""
    signer = None if replicator.database.is_standby else open_signer(settings)
    sources = load_sources(settings, signer.certificate if signer else None)
    replicator.configure(sources, settings.node.name, signer)


def _is_standby(settings: Settings) -> bool:
    if settings.node.database_url:
        with suppress(IrrmirrorError), open_database(settings) as database:
            return database.is_standby
    return False
