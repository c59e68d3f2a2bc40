"""The routes of all sources and the ROAs in one table, which queries search and changes renew."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from irrmirror.routes.family import RouteFamily, within
from irrmirror.routes.keys import BITS, Array, as_matrix, is_first_of_its_value, keys_from, keys_of
from irrmirror.routes.prefixes import Prefixes
from irrmirror.routes.segment import Rows, Segment
from irrmirror.routes.selection import (
    INTEGRITIES,
    ROAS,
    Selection,
    State,
    admitted_states,
    kind_of,
)
from irrmirror.routes.validation import validate
from irrmirror.rpki import origin_validation
from irrmirror.rpki.origin_validation import NO_ROAS, Roas
from irrmirror.rpki.payloads import Vrp
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.numbers import Span

MOST_ROA_CHANGES = 20_000  # beyond, it is quicker to validate all routes anew
_STATE_NAMES: dict[int, origin_validation.State] = {
    State.VALID: "valid",
    State.INVALID: "invalid",
    State.NOT_FOUND: "not_found",
}


class Edit(NamedTuple):
    """Routes of one source and IP version that now have this integrity. None means deleted."""

    source: str
    bits: int
    integrity: Integrity | None
    records: bytes  # each is a prefix's block, and its origin in four bytes


class Route(NamedTuple):
    """One row of the table, as a search gives it."""

    source: str
    prefix: str
    origin: int
    integrity: Integrity
    state: origin_validation.State

    @property
    def key(self) -> str:
        return f"{self.prefix}AS{self.origin}"


def _no_routes() -> dict[int, RouteFamily]:
    return {bits: RouteFamily.empty(bits) for bits in BITS.values()}


@dataclass(frozen=True, slots=True, eq=False)
class RouteTable:
    """Every route with its RPKI state against `roas`, and a row of the source ROAS for each ROA."""

    families: Mapping[int, RouteFamily] = field(default_factory=_no_routes)  # by address bits
    sources: tuple[str, ...] = (ROAS,)  # in the order of their numbers
    roas: Roas = NO_ROAS

    def originated(self, bits: int, origins: Array | int, selection: Selection) -> Prefixes:
        """Return the prefixes of one origin, or of several sorted and distinct ones."""
        return self.families[bits].originated(origins, admitted_states(selection, self.sources))

    def keys_originated(self, bits: int, origins: Array, selection: Selection) -> Array:
        """Return the keys of those prefixes, for a caller that has no use for their text."""
        admitted = admitted_states(selection, self.sources)
        return self.families[bits].keys_originated(origins, admitted)

    def with_prefixes(self, bits: int, blocks: Collection[bytes], seen: Selection) -> list[Route]:
        """Return the routes for exactly these prefixes, which are given as `Span.block`."""
        keys = keys_from(blocks, bits)
        return list(self._routes(bits, seen, lambda segment: segment.with_prefixes(keys)))

    def covering(self, span: Span, selection: Selection) -> list[Route]:
        """Return the routes for a prefix and for its less specifics."""
        return self.with_prefixes(span.bits, list(span.covering_blocks()), selection)

    def within(self, span: Span, selection: Selection, most: int) -> list[Route] | None:
        """Return the routes for a prefix and for its more specifics, or None if over `most`."""
        admitted, count = admitted_states(selection, self.sources), 0
        for segment in self.families[span.bits]:
            count += int(segment.is_admitted(within(segment, [span]), admitted).sum())
        if count > most:
            return None
        return list(self._routes(span.bits, selection, lambda segment: within(segment, [span])))

    def rows(self, bits: int, selection: Selection) -> Rows:
        """Return all selected routes of one IP version, nearly in the order of their prefixes."""
        admitted = admitted_states(selection, self.sources)
        return Rows.joined(
            segment.rows(segment.by_prefix[segment.is_admitted(segment.by_prefix, admitted)])
            for segment in self.families[bits]
        )

    def changed(self, edits: Sequence[Edit], emptied: Collection[str], roas: Roas) -> "RouteTable":
        """Return the table with other ROAs, and with these edits to its routes.

        The sources in `emptied` first lose all that they had.
        """
        sources = tuple(dict.fromkeys([*self.sources, *(edit.source for edit in edits)]))
        table = replace(self, sources=sources, roas=roas)
        families = {}
        for bits, family in self.families.items():
            own_edits = [edit for edit in edits if edit.bits == bits]
            own_emptied = set(emptied)
            changed_vrps = _changed_vrps(self.roas, roas, bits)
            if changed_vrps is None:
                own_emptied.add(ROAS)
                own_edits.append(_all_roas(roas, bits))
            else:
                own_edits += _roa_edits(roas, changed_vrps)
            for source in own_emptied.intersection(self.sources):
                family = family.without_source(sources.index(source))
            if changed_vrps is None:
                family = family.validated(roas.families[bits], None)
            elif changed_vrps:
                family = family.validated(roas.families[bits], {vrp.span for vrp in changed_vrps})
            families[bits] = table._edited(family, own_edits, own_emptied)
        return replace(table, families=families)

    def needs_settling(self) -> bool:
        """Whether so many changes have gathered that further ones are no longer cheap."""
        return any(family.needs_settling() for family in self.families.values())

    def settled(self) -> "RouteTable":
        """Return an equal table that needs no settling. This sorts all rows."""
        families = {bits: family.all_settled() for bits, family in self.families.items()}
        return replace(self, families=families)

    def _edited(
        self, family: RouteFamily, edits: Sequence[Edit], emptied: Collection[str]
    ) -> RouteFamily:
        replaced, added = [], []
        for edit in edits:
            rows = self._rows_of(edit)
            if edit.source not in emptied:
                replaced.append(rows)
            if edit.integrity:
                added.append(rows)
        if replaced:
            family = family.without(Rows.joined(replaced))
        return family.with_added(Rows.joined(added)) if added else family

    def _rows_of(self, edit: Edit) -> Rows:
        """Return an edit's routes as rows, validated if they are to be added."""
        records = as_matrix(edit.records, edit.bits // 8 + 5)
        keys = keys_of(records[:, :-4])
        origins = np.ascontiguousarray(records[:, -4:]).view(">u4").ravel().astype(np.uint32)
        kind = kind_of(self.sources.index(edit.source), edit.integrity or Integrity.AUTHORIZED)
        if edit.integrity and edit.source != ROAS:
            states = validate(self.roas.families[edit.bits], keys, origins)
        else:
            states = np.full(len(keys), State.VALID, np.uint8)
        return Rows(keys, origins, np.full(len(keys), kind, np.uint16), states)

    def _routes(
        self, bits: int, selection: Selection, search: Callable[[Segment], Array]
    ) -> Iterator[Route]:
        """Yield the selected routes among the rows whose numbers `search` gives."""
        admitted = admitted_states(selection, self.sources)
        for segment in self.families[bits].segments():
            numbers = search(segment)
            numbers = numbers[segment.is_admitted(numbers, admitted)]
            for prefix, origin, kind, state in segment.spelled_out(numbers):
                source_number, rank = divmod(kind, len(INTEGRITIES))
                source = self.sources[source_number]
                yield Route(source, prefix, origin, INTEGRITIES[rank], _STATE_NAMES[state])


def _changed_vrps(old: Roas, new: Roas, bits: int) -> list[Vrp] | None:
    """Return the VRPs that only one of the two has, or None if they are very many."""
    if old is new:
        return []
    old_records, new_records = old.families[bits].records, new.families[bits].records
    if abs(len(old_records) - len(new_records)) > MOST_ROA_CHANGES:
        return None
    changes = list(islice(old_records.changes_to(new_records), MOST_ROA_CHANGES + 1))
    return None if len(changes) > MOST_ROA_CHANGES else [Vrp.of(record) for record, _ in changes]


def _all_roas(roas: Roas, bits: int) -> Edit:
    """Return an edit that adds a row for each prefix and origin that has a ROA."""
    records = roas.families[bits].records
    without_max_length = np.delete(as_matrix(records.data, records.width), -6, axis=1)
    as_strings = np.ascontiguousarray(without_max_length).view(f"S{records.width - 1}").ravel()
    in_order = np.sort(as_strings, kind="stable")  # which is quick, as they are nearly sorted
    return Edit(
        ROAS, bits, Integrity.AUTHORIZED, in_order[is_first_of_its_value(in_order)].tobytes()
    )


def _roa_edits(roas: Roas, changed: Collection[Vrp]) -> Iterator[Edit]:
    """Yield the edits for changed VRPs. A row stays as long as any maximum length has it."""
    records: dict[tuple[int, Integrity | None], list[bytes]] = {}
    for span, asn in {(vrp.span, vrp.asn) for vrp in changed}:
        integrity = Integrity.AUTHORIZED if roas.families[span.bits].has(span, asn) else None
        records.setdefault((span.bits, integrity), []).append(span.block + asn.to_bytes(4))
    for (bits, integrity), of_one_kind in records.items():
        yield Edit(ROAS, bits, integrity, b"".join(of_one_kind))
