"""Learns of other repositories from the root's `repository` objects (RFC 2769 §4)."""

import logging

from irrmirror.key_tracking.key_lists import listed_keys
from irrmirror.settings import Settings
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, search, sources
from irrmirror.wire.values import REPOSITORY_NAME

logger = logging.getLogger(__name__)


def discover(connection: Connection, settings: Settings) -> list[str]:
    """Those that it lists with a key. The ones that we follow already keep their places."""
    states = sources.read_all(connection)
    root = states[settings.root or ""]
    view = StoredView(connection, root, root.sequence)
    taken = {"ROOT", *settings.sources.keys() - settings.discovered, *settings.discovery.ignore}
    taken |= {*settings.query.aliases, *(name for name, each in states.items() if each.is_local)}
    names = [key for _, key, *_ in search.texts(connection, root.id, root.sequence, ["repository"])]
    found = [
        name
        for name in sorted(names, key=lambda each: (each not in settings.discovered, each))
        if name not in taken and REPOSITORY_NAME.fullmatch(name) and listed_keys(view, name)
    ]
    if len(found) > (most := settings.discovery.max_sources):
        logger.warning(
            "%s lists %d repositories; discovery.max_sources is %d", root.name, len(found), most
        )
    return sorted(found[:most])
