"""Learns of other repositories from the root's `repository` objects (RFC 2769 §4)."""

import logging

from irrmirror.key_tracking.key_lists import listed_keys
from irrmirror.settings import Settings
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, search, sources
from irrmirror.wire.values import REPOSITORY_NAME

logger = logging.getLogger(__name__)


def discover(connection: Connection, settings: Settings) -> list[str]:
    """Return the names of the repositories that the root lists with a key, and that we may follow.

    If there are more than `discovery.max_sources`, those that we already follow come first.
    """
    states = sources.read_all(connection)
    root = states[settings.root or ""]
    view = StoredView(connection, root, root.sequence)
    taken = {"ROOT", *settings.sources.keys() - settings.discovered, *settings.discovery.ignore}
    taken |= {*settings.query.aliases, *(name for name, state in states.items() if state.is_local)}
    names = [key for _, key, *_ in search.texts(connection, root.id, root.sequence, ["repository"])]
    names.sort(key=lambda name: (name not in settings.discovered, name))
    usable = [
        name
        for name in names
        if name not in taken and REPOSITORY_NAME.fullmatch(name) and listed_keys(view, name)
    ]
    most = settings.discovery.max_sources
    if len(usable) > most:
        logger.warning(
            "%s lists %d repositories; discovery.max_sources is %d", root.name, len(usable), most
        )
    return sorted(usable[:most])
