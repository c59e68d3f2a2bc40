"""Turns route objects into VRPs, each for just its own prefix.

Routes that the RPKI rejects are left out.
"""

import numpy as np

from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope
from irrmirror.routes.keys import blocks_of, is_first_of_its_value
from irrmirror.routes.segment import Rows
from irrmirror.routes.selection import Selection
from irrmirror.rpki.payloads import Payloads
from irrmirror.rpki.records import Records
from irrmirror.rpsl.integrity import Integrity

# A payload makes all else within it invalid, so a default route must not become one.
SHORTEST = {32: 8, 128: 12}


class RegistryPayloads:
    """Makes VRPs from the route objects of some sources, or says why it cannot."""

    def __init__(self) -> None:
        self.why_none = ""

    def now(self, catalog: Catalog, scope: Scope) -> Payloads | None:
        """Return the payloads, or None and leave the reason in `why_none`. It blocks."""
        present = catalog.present
        for name in scope.sources:
            if name not in present.states or not present.states[name].started:
                self.why_none = f"{name} is not loaded yet"
                return None
        if not (present.rpki_filter and present.rpki_filter.roas.payloads.vrps):
            self.why_none = "without RPKI data we cannot leave out the routes that it rejects"
            return None
        self.why_none = f"it has no route whose integrity is {scope.min_integrity} or better"
        if Integrity.LEGACY not in scope.integrities:
            self.why_none += '; today\'s registries need min_integrity = "legacy"'
        routes = catalog.index(present, scope, scope.sources).routes
        selection = Selection(scope.sources, scope.integrities, hides_invalid_in=scope.sources)
        ipv4, ipv6 = (_as_vrps(routes.rows(bits, selection), bits) for bits in (32, 128))
        return Payloads(ipv4, ipv6)


def _as_vrps(routes: Rows, bits: int) -> Records:
    """Return a sorted record for each prefix and origin. See `Vrp` for what a record holds."""
    blocks = blocks_of(routes.keys)
    lengths = blocks[:, -1:]
    origins = routes.origins.astype(">u4").view(np.uint8).reshape(-1, 4)
    fields = np.hstack([blocks, lengths, origins])[lengths[:, 0] >= SHORTEST[bits]]
    width = fields.shape[1]
    records = np.sort(fields.view(f"S{width}").ravel(), kind="stable")  # they are nearly sorted
    return Records(width, records[is_first_of_its_value(records)].tobytes())
