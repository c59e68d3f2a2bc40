"""Turns route objects into VRPs, each for just its own prefix.

Routes that the RPKI rejects are left out.
"""

from collections import defaultdict

from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope
from irrmirror.rpki.payloads import Payloads, Vrp
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.numbers import parse_prefix

# A payload makes all else within it invalid, so a default route must not become one.
SHORTEST = {32: 8, 128: 12}


class RegistryPayloads:
    """The VRPs made from the route objects of some sources, updated by what has changed."""

    def __init__(self) -> None:
        self.why_none = ""
        self._payloads = Payloads()
        self._prefixes: dict[str, list[str]] = {}  # of each origin, as the indexes have them

    def now(self, catalog: Catalog, scope: Scope) -> Payloads | None:
        """Return the payloads, or None and leave the reason in `why_none`. It blocks."""
        present = catalog.present
        indexes = [present.indexes.get(name) for name in scope.sources]
        for name, index in zip(scope.sources, indexes, strict=True):
            if index is None or index.lineage is None:
                self.why_none = f"{name} is not loaded yet"
                return None
        if not (present.rpki_filter and present.rpki_filter.roas.payloads.vrps):
            self.why_none = "without RPKI data we cannot leave out the routes that it rejects"
            return None
        self.why_none = f"it has no route whose integrity is {scope.min_integrity} or better"
        if Integrity.LEGACY not in scope.integrities:
            self.why_none += '; today\'s registries need min_integrity = "legacy"'
        prefixes: defaultdict[str, list[str]] = defaultdict(list)
        for index in filter(None, indexes):
            for table, origins in index.prefixes.items():
                _, integrity = table
                if integrity not in scope.integrities:
                    continue
                for origin in origins:
                    prefixes[origin].append(present.rpki_filter.passing(index, table, origin))
        self._change_to(prefixes)
        return self._payloads

    def _change_to(self, prefixes: dict[str, list[str]]) -> None:
        """Update the payloads. Each string in `prefixes` has many, with spaces between."""
        # Records, by the number of bits in an address.
        added: dict[int, list[bytes]] = {32: [], 128: []}
        removed: dict[int, list[bytes]] = {32: [], 128: []}
        for origin in prefixes.keys() | self._prefixes.keys():
            before, after = self._prefixes.get(origin, []), prefixes.get(origin, [])
            if before != after:
                old = set(" ".join(before).split())
                new = set(" ".join(after).split())
                for prefix in old ^ new:
                    span = parse_prefix(prefix)
                    if span.length < SHORTEST[span.bits]:
                        continue
                    record = Vrp(span, span.length, int(origin[2:])).record()
                    if prefix in new:
                        added[span.bits].append(record)
                    else:
                        removed[span.bits].append(record)
        self._payloads = Payloads(
            self._payloads.ipv4.changed(added[32], removed[32]),
            self._payloads.ipv6.changed(added[128], removed[128]),
        )
        self._prefixes = prefixes
