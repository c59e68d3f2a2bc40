"""Prefixes as keys that numpy can sort and search, and helpers for sorted arrays.

A prefix's *block* is its address followed by one byte of length (`Span.block`). Blocks sort by
address, and each comes just before the prefixes inside it. An IPv4 key is the block as a number.
An IPv6 block is too long for that, so its key is the bytes themselves.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BITS = {"route": 32, "route6": 128}  # in an address, for each class of route
PART_SIZE = 1 << 16


def keys_of(blocks: Array) -> Array:
    """Return the keys for a matrix of bytes that has one block in each row."""
    if blocks.shape[1] == 17:
        return np.ascontiguousarray(blocks).view("S17").ravel()
    padded = np.zeros((len(blocks), 8), np.uint8)
    padded[:, 3:] = blocks
    return padded.view(">i8").ravel().astype(np.int64)


def blocks_of(keys: Array) -> Array:
    """Return a matrix of bytes that has one key's block in each row."""
    if keys.dtype.kind == "S":
        return np.ascontiguousarray(keys).view(np.uint8).reshape(-1, 17)
    return keys.astype(">i8").view(np.uint8).reshape(-1, 8)[:, 3:]


def keys_from(blocks: Iterable[bytes], bits: int) -> Array:
    """Return the keys for some blocks of one IP version."""
    return keys_of(as_matrix(b"".join(blocks), bits // 8 + 1))


def as_matrix(records: bytes, width: int) -> Array:
    """Return records of one width as a matrix of bytes, without copying them."""
    return np.frombuffer(records, np.uint8).reshape(-1, width)


def is_first_of_its_value(values: Array) -> Array:
    """Return a mask of the sorted values that differ from the one before."""
    mask = np.ones(len(values), bool)
    mask[1:] = values[1:] != values[:-1]
    return mask


def distinct(values: Array) -> Array:
    """Return the values sorted, each once. It is several times as quick as `np.unique`."""
    in_order = np.sort(values)
    return in_order.compress(is_first_of_its_value(in_order))


def in_ranges(starts: Array, ends: Array) -> Array:
    """Return the numbers of several ranges, one range after the other. Ends are excluded."""
    lengths = ends - starts
    numbers: Array = np.repeat(starts - (lengths.cumsum() - lengths), lengths)
    numbers += np.arange(len(numbers))
    return numbers


def mask_of_ranges(starts: Array, ends: Array, size: int) -> Array:
    """Return a mask that is true within these ranges, which are sorted and do not overlap."""
    edges = np.concatenate(([0], np.column_stack((starts, ends)).ravel(), [size]))
    is_inside = np.zeros(len(edges) - 1, bool)
    is_inside[1::2] = True
    return np.repeat(is_inside, np.diff(edges))


def in_parts(size: int) -> Iterator[slice]:
    """Yield slices that cover an array of this size.

    Working on one at a time keeps the interim arrays small. They then fit into the processor's
    cache, and reuse memory, which is slow to get from the system.
    """
    return (slice(start, start + PART_SIZE) for start in range(0, size, PART_SIZE))
