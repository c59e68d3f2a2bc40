"""Origin validation (RFC 6811) of many routes at once. `Roas.state` does the same for one."""

import numpy as np

from irrmirror.routes.keys import Array, blocks_of, in_parts
from irrmirror.routes.selection import State
from irrmirror.rpki.origin_validation import Family


def validate(roas: Family, keys: Array, origins: Array) -> Array:
    """Return the `State` of each route. It is quickest if the keys are sorted."""
    states = np.full(len(keys), State.NOT_FOUND, np.uint8)
    if len(roas.records):
        for part in in_parts(len(keys)):
            _judge(roas, blocks_of(keys[part]), origins[part], states[part])
    return states


def _judge(roas: Family, blocks: Array, origins: Array, states: Array) -> None:
    """Set the state of each route that a VRP covers.

    Every route starts at the last VRP that does not begin after it. All then step together from
    one VRP to its parent, until they have found a match or there is no parent.
    """
    addresses, lengths = np.ascontiguousarray(blocks[:, :-1]).view(">u4"), blocks[:, -1]
    fields = [("address", ">u4", addresses.shape[1:]), ("max", "u1"), ("length", "u1")]
    all_vrps = np.frombuffer(roas.records.data, np.dtype([*fields, ("asn", ">u4")]))
    parents = np.frombuffer(roas.parents, np.intc)
    routes, places = np.arange(len(blocks)), _last_not_after(roas, blocks)
    is_open = places >= 0
    while is_open.any():
        routes, places = routes[is_open], places[is_open]
        vrps, length, origin = all_vrps.take(places), lengths[routes], origins[routes]
        is_covered = (vrps["length"] <= length) & _share_prefix(vrps, addresses.take(routes, 0))
        is_matched = is_covered & (vrps["asn"] == origin) & (origin != 0) & (length <= vrps["max"])
        states[routes[is_covered]] = State.INVALID
        states[routes[is_matched]] = State.VALID
        places = parents[places]
        is_open = (places >= 0) & ~is_matched


def _last_not_after(roas: Family, blocks: Array) -> Array:
    """Return for each block the place of the last VRP whose address is not higher, or -1."""
    width = roas.records.width
    bounds = np.full((len(blocks), width), 0xFF, np.uint8)
    bounds[:, : blocks.shape[1] - 1] = blocks[:, :-1]
    records = np.frombuffer(roas.records.data, f"S{width}")
    places: Array = records.searchsorted(bounds.view(records.dtype).ravel())
    return places - 1


def _share_prefix(vrps: Array, addresses: Array) -> Array:
    """Return a mask of the addresses that lie in their VRP's prefix. Both are in 32-bit words."""
    differing = (vrps["address"] ^ addresses).astype(np.int64)
    word_ends = 32 * np.arange(1, addresses.shape[1] + 1)
    host_bits = (word_ends - vrps["length"][:, None]).clip(0, 32)
    return np.asarray(~(differing >> host_bits).any(axis=1))
