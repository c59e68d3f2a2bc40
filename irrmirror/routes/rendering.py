"""Writes many prefixes as text at once, just as `format_prefix` writes one.

Each part of a prefix is looked up in a table of texts of one width, padded with NUL bytes. The
parts are put side by side, and then the padding is taken out.
"""

from functools import cache

import numpy as np

from irrmirror.routes.keys import Array, blocks_of, in_parts


def render(keys: Array) -> bytes:
    """Return the prefixes as text, with a space after each."""
    pieces = []
    for part in in_parts(len(keys)):
        blocks = blocks_of(keys[part])
        addresses, lengths = blocks[:, :-1], blocks[:, -1:]
        columns = _ipv4_texts(addresses) if addresses.shape[1] == 4 else _ipv6_texts(addresses)
        columns.append(_texts("/{} ", 129).take(lengths))
        padded = np.hstack([texts.view(np.uint8) for texts in columns])
        pieces.append(padded.tobytes().translate(None, b"\0"))
    return b"".join(pieces)


@cache
def _texts(pattern: str, count: int) -> Array:
    """Return a table of the numbers below `count`, each written by `pattern`."""
    return np.array([pattern.format(number).encode() for number in range(count)])


def _ipv4_texts(addresses: Array) -> list[Array]:
    return [_texts("{}.", 256).take(addresses[:, :3]), _texts("{}", 256).take(addresses[:, 3:])]


def _ipv6_texts(addresses: Array) -> list[Array]:
    """Write eight groups, with `::` for the longest run of zeros (RFC 5952 §4.2)."""
    groups = np.ascontiguousarray(addresses).view(">u2")
    start, end = _longest_run_of_zeros(groups)
    places = np.arange(8)
    is_left_out = (start <= places) & (places < end)
    texts = _texts(":{:x}", 1 << 16).take(groups)
    texts[is_left_out] = b""
    # Each group brings the colon before it. So the run adds one, or two if nothing follows it.
    texts[is_left_out & (places == start)] = b":"
    texts[is_left_out[:, -1], -1] = b":"
    characters = texts.view(np.uint8)
    characters[~is_left_out[:, 0], 0] = 0  # no colon comes before the first group
    return [characters]


def _longest_run_of_zeros(groups: Array) -> tuple[Array, Array]:
    """Return, as columns, where the first longest run of two or more zeros starts and ends."""
    run, longest, end = np.zeros((3, len(groups)), np.int8)
    for place in range(8):
        run = np.where(groups[:, place] == 0, run + 1, 0)
        is_longer = (run > longest) & (run > 1)
        longest = np.where(is_longer, run, longest)
        end = np.where(is_longer, place + 1, end)
    return (end - longest)[:, None], end[:, None]
