"""What one whois client has chosen so far."""

from dataclasses import dataclass, field, replace

from irrmirror.filters.expansion import Expander
from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope


@dataclass
class Conversation:
    catalog: Catalog
    scope: Scope
    excluded: list[str] = field(default_factory=list)  # sets that are not expanded
    client: str = ""  # what it calls itself
    may_mirror: bool = False  # by NRTMv3
    timeout: int = 30
    is_persistent: bool = False
    has_quit: bool = False

    def __post_init__(self) -> None:
        self._usual_sources = self.scope.selected, self.scope.is_usual

    def select_usual_sources(self) -> None:
        selected, is_usual = self._usual_sources
        self.scope = replace(self.scope, selected=selected, is_usual=is_usual)

    def expander(self) -> Expander:
        return Expander.of(self.catalog, self.scope, frozenset(self.excluded))
