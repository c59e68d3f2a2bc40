"""Route objects as payloads, each for just its own prefix. None is one that the RPKI rejects."""

from collections import defaultdict

from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope
from irrmirror.rpki.payloads import Payloads, Vrp
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.numbers import parse_prefix

# A payload makes all else within it invalid, so a default route must not become one.
SHORTEST = {32: 8, 128: 12}


class RegistryPayloads:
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
        found: defaultdict[str, list[str]] = defaultdict(list)
        for index in filter(None, indexes):
            for kind, table in index.prefixes.items():
                for origin in table if kind[1] in scope.integrities else ():
                    found[origin].append(present.rpki_filter.passing(index, kind, origin))
        self._change_to(found)
        return self._payloads

    def _change_to(self, found: dict[str, list[str]]) -> None:
        # By whether it is added, and whether it is IPv6.
        edits: defaultdict[tuple[bool, bool], list[bytes]] = defaultdict(list)
        for origin in found.keys() | self._prefixes.keys():
            before, after = self._prefixes.get(origin, []), found.get(origin, [])
            if before != after:
                old, new = (set(" ".join(each).split()) for each in (before, after))
                for prefix in old ^ new:
                    span = parse_prefix(prefix)
                    if span.length < SHORTEST[span.bits]:
                        continue
                    record = Vrp(span, span.length, int(origin[2:])).record()
                    edits[prefix in new, span.bits == 128].append(record)
        self._payloads = Payloads(
            self._payloads.ipv4.changed(edits[True, False], edits[False, False]),
            self._payloads.ipv6.changed(edits[True, True], edits[False, True]),
        )
        self._prefixes = found
