"""What one whois client has chosen so far."""

from dataclasses import dataclass, field, replace

from irrmirror.filters.expansion import Expander
from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope


@dataclass
class Conversation:
    """The state of one client's connection, which its commands read and change."""

    catalog: Catalog
    scope: Scope
    excluded: list[str] = field(default_factory=list)  # sets that are not expanded
    client: str = ""  # what it calls itself
    may_mirror: bool = False  # by NRTMv3
    timeout: int = 30  # seconds for which it may be idle
    is_persistent: bool = False  # the connection stays open after an answer
    has_quit: bool = False

    def __post_init__(self) -> None:
        self._usual_sources = self.scope.selected, self.scope.is_usual

    def select_usual_sources(self) -> None:
        """Go back to the sources that were selected when the client connected."""
        selected, is_usual = self._usual_sources
        self.scope = replace(self.scope, selected=selected, is_usual=is_usual)

    def expander(self) -> Expander:
        """Return a new expander for the client's scope. Raise if its sources are not ready."""
        return Expander.of(self.catalog, self.scope, frozenset(self.excluded))
