"""`!r` and `!m`, in steps: read the query, find the objects, and make the reply.

`search` blocks on the database. The reactor asks for a `lookup` in its place, and fetches what
that wants by itself.
"""

from irrmirror.dialect.conversation import Conversation
from irrmirror.dialect.replies import Reply
from irrmirror.errors import quoted
from irrmirror.lookup.objects import Finder, Lookup
from irrmirror.query.errors import QueryError
from irrmirror.query.index import ROUTES, split_route
from irrmirror.query.terms import parse_addresses
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.versions import Version
from irrmirror.settings import PSEUDO_SOURCE


class RouteSearch:
    """`!r`: the routes for a prefix, or those above or below it."""

    def __init__(self, conversation: Conversation, text: str) -> None:
        prefix, comma, self._option = text.partition(",")
        self._span = parse_addresses(prefix)
        if comma and self._option not in ("o", "l", "L", "M"):
            raise QueryError(f"Invalid route search option: {self._option[:60]}")
        self._how = self._option.replace("o", "x") or "x"
        self._finder = Finder(conversation.catalog, conversation.scope)

    def search(self) -> list[Version]:
        return self._finder.routes(self._span, self._how)

    def lookup(self) -> Lookup | None:
        """Return the search as a lookup, unless it is for more specifics, which can be many."""
        return None if self._how == "M" else self._finder.lookup_routes(self._span, self._how)

    def reply(self, routes: list[Version]) -> Reply:
        if self._option == "o":
            return Reply.of(" ".join(split_route(route.id.key)[1] for route in routes))
        return Reply.of_objects(routes, self._finder)


class KeySearch:
    """`!m`: one object, by class and key."""

    def __init__(self, conversation: Conversation, text: str) -> None:
        class_name, comma, key = text.partition(",")
        if not comma:
            raise QueryError(f"Invalid argument for object lookup: {quoted(text)}")
        self._class_name, self._max_length = class_name.lower(), ""
        if self._class_name in ROUTES:
            key, _, self._max_length = upper(key).replace(" ", "").replace("-", "").partition("/ML")
        self._key = key
        classes = [self._class_name] if self._class_name in CLASSES else []
        self._finder = Finder(conversation.catalog, conversation.scope, classes)

    def search(self) -> list[Version]:
        return self._finder.by_key(self._key)

    def lookup(self) -> Lookup | None:
        return None if self._max_length else self._finder.lookup_by_key(self._key)

    def reply(self, versions: list[Version]) -> Reply:
        """Return the first object. It can block only for a private class, which has no lookup."""
        if self._max_length:  # as IRRd's keys for ROAs have it
            roas = (version for version in versions if version.source == PSEUDO_SOURCE)
            versions = [roa for roa in roas if roa.obj.values("max-length") == [self._max_length]]
        if not versions and (elsewhere := self._finder.referral(self._class_name)):
            raise QueryError(elsewhere)
        return Reply.of_objects(versions[:1], self._finder)
