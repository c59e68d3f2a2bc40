"""Takes one query of a client, and hands it to the `!` commands or to the flags."""

import re
from datetime import datetime

from irrmirror.dialect.conversation import Conversation
from irrmirror.dialect.irrd_commands import COMMANDS, run_command
from irrmirror.dialect.replies import Reply
from irrmirror.dialect.ripe_flags import run_flags
from irrmirror.dialect.searches import KeySearch, RouteSearch
from irrmirror.query.catalog import Catalog
from irrmirror.query.errors import NotReadyError, QueryError
from irrmirror.query.scope import Scope

MAX_QUERY_BYTES = 16 << 10

_CLIENT_NAME = re.compile(r"-V \S+ +(?=!)")  # which Debian's whois may put before any query
# Commands that choose something, or read one origin or one set. They run on the reactor.
_QUICK = re.compile(r"![!qtnvsefg6j]|!a$|!i[^,]*$")
_SEARCHES: dict[str, type[RouteSearch | KeySearch]] = {"!r": RouteSearch, "!m": KeySearch}


class Session(Conversation):
    """Answers one client's queries, a line at a time. With `at`, they are as of that time."""

    def __init__(self, catalog: Catalog, scope: Scope, at: datetime | None = None) -> None:
        super().__init__(catalog, scope)
        self._pending_pin = at  # applied by the first query, since pinning blocks

    def is_in_the_past(self, line: str) -> bool:
        """Whether the query may need a past state of the sources, which can be slow."""
        return bool(self.scope.pinned or self._pending_pin) or "--at" in line

    def is_quick(self, line: str) -> bool:
        """Whether the present indexes answer it, without a search or an expansion."""
        return _QUICK.match(line) is not None and not self.is_in_the_past(line)

    def search_in(self, line: str) -> RouteSearch | KeySearch | None:
        """Return the search if the query is a `!r` or `!m` about the present. It can raise."""
        search = _SEARCHES.get(line[:2])
        if search is None or "\0" in line or self.is_in_the_past(line):
            return None
        self.scope = self.catalog.without_abandoned(self.scope)
        return search(self, line[2:])

    def answer(self, line: str) -> Reply:
        """Return the reply to one query. It may block, unless the query `is_quick`.

        A wrong query gets an error reply. Missing data raises NotReadyError.
        """
        if named := _CLIENT_NAME.match(line):
            line = line[named.end() :]
        is_command = line.startswith("!")
        if "\0" in line:
            return Reply.error("Queries may not contain null bytes")
        self.scope = self.catalog.without_abandoned(self.scope)
        if self._pending_pin:
            try:
                self.scope = self.catalog.pinned(self.scope, self._pending_pin)
            except QueryError as error:  # a client that cannot ask for a time will not notice an F
                raise NotReadyError(str(error)) from None
            self._pending_pin = None
        try:
            return run_command(self, line[1:]) if is_command else run_flags(self, line)
        except QueryError as error:
            return Reply.error(str(error), ripe=not is_command)


def kind_of(line: str) -> str:
    """Return a query's label in the metrics: its command, such as `!g`, or else `flags`."""
    return line[:2] if line[:1] == "!" and line[1:2] in COMMANDS else "flags"
