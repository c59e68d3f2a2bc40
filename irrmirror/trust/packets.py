"""Just enough of RFC 9580 to get at signature packets in bounded time and memory.

Sequoia would unpack a compressed message whatever its size, so it is only given bare packets.
"""

import binascii
import bz2
import hashlib
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from irrmirror.errors import IrrmirrorError

SIGNATURE = 2
_COMPRESSED = 8
LITERAL = 11
_KEYS = (6, 14)
_REASON_FOR_REVOCATION, _EMBEDDED_SIGNATURE = 29, 32
_ROOM_FOR_SIGNATURES = 64 << 10
_MAX_SIGNATURES = 8
_LEGACY_LENGTH_WIDTHS = (1, 2, 4, 0)  # in bytes, by length type; 0 means "to the end of the data"
_BEGIN = re.compile(rb"-----BEGIN PGP (?!SIGNED MESSAGE)[A-Z ]+-----")


class OpenPgpError(IrrmirrorError):
    """Data that is no usable OpenPGP."""


class Packet(NamedTuple):
    """One OpenPGP packet. `bytes()` writes it with a header of six bytes."""

    tag: int
    body: bytes

    def __bytes__(self) -> bytes:
        return bytes([0xC0 | self.tag, 0xFF]) + len(self.body).to_bytes(4) + self.body


def dearmored(data: bytes) -> bytes:
    """Return the packets of every armored block in `data`, or `data` itself if it is binary."""
    if data[:1] >= b"\x80" and not _BEGIN.search(data, 0, 4096):
        return data
    blocks: list[list[bytes]] = []
    inside = False
    for line in map(bytes.strip, data.split(b"\n")):
        if line.startswith(b"-----"):
            inside = _BEGIN.fullmatch(line) is not None
            if inside:
                blocks.append([])
        elif inside and b":" not in line and not (line[:1] == b"=" and len(line) == 5):
            blocks[-1].append(line)  # neither a header nor the checksum
    if not blocks:
        raise OpenPgpError("it holds no OpenPGP armor")
    try:
        return b"".join(binascii.a2b_base64(b"".join(lines), strict_mode=True) for lines in blocks)
    except binascii.Error:
        raise OpenPgpError("its armor is damaged") from None


def packets(data: bytes, most: int = 20_000) -> Iterator[Packet]:
    """Yield the packets in binary data (§4.2), and raise if there are more than `most`."""
    at = 0
    for _ in range(most + 1):
        if at == len(data):
            return
        header = data[at]
        if not header & 0x80:
            raise OpenPgpError("it is not made of OpenPGP packets")
        if header & 0x40:  # the current format
            body, at = _body(data, at + 1)
            yield Packet(header & 0x3F, body)
        else:  # the legacy format
            width = _LEGACY_LENGTH_WIDTHS[header & 3]
            start = at + 1 + width
            at = start + int.from_bytes(data[at + 1 : start]) if width else len(data)
            yield Packet(header >> 2 & 0x0F, _slice(data, start, at))
    raise OpenPgpError("it has too many packets")


def _body(data: bytes, at: int) -> tuple[bytes, int]:
    """Return the packet body whose length begins at `at`, and the position after it (§4.2.1)."""
    pieces, small_pieces = [], 0
    while small_pieces < 10:  # halving leads from 512 bytes down to one in nine steps
        first = _slice(data, at, at + 1)[0]
        if first < 192:
            start, length = at + 1, first
        elif first < 224:
            start, length = at + 2, int.from_bytes(data[at : at + 2]) - (192 << 8) + 192
        elif first < 255:  # a partial length: another piece follows
            start, length = at + 1, 1 << (first & 0x1F)
        else:
            start, length = at + 5, int.from_bytes(data[at + 1 : at + 5])
        at = start + length
        pieces.append(_slice(data, start, at))
        if not 224 <= first < 255:
            return b"".join(pieces), at
        if length < 512:
            small_pieces += 1
    raise OpenPgpError("a packet comes in too many small pieces")


def _slice(data: bytes, start: int, end: int) -> bytes:
    if not start <= end <= len(data):
        raise OpenPgpError("a packet is cut off")
    return data[start:end]


def key_ids(certificate: bytes) -> set[str]:
    """Return the IDs of a key and its subkeys (§5.5.4), quickly and without checking anything."""
    ids = set()
    with suppress(OpenPgpError):
        for tag, body in packets(dearmored(certificate)):
            if tag in _KEYS and body[:1] == b"\4" and len(body) < 1 << 16:
                ids.add(hashlib.sha1(b"\x99" + len(body).to_bytes(2) + body).hexdigest()[-16:])
            elif tag in _KEYS:
                ids.add(hashlib.sha256(b"\x9b" + len(body).to_bytes(4) + body).hexdigest()[:16])
    return {key_id.upper() for key_id in ids}


def message_packets(data: bytes, text_size: int) -> list[Packet]:
    """Return the packets of a signature, or of a signed message with a text of about this size.

    A compressed message is unpacked, up to a limit that follows from that size.
    """
    most = 2 * _MAX_SIGNATURES + 2
    outer = list(packets(dearmored(data), most))
    if len(outer) == 1 and outer[0].tag == _COMPRESSED:
        limit = 2 * text_size + _ROOM_FOR_SIGNATURES  # text mode can double every line end
        return list(packets(_unpacked(outer[0].body, limit), most))
    return outer


def signature_packets(data: bytes, text_size: int) -> list[bytes]:
    """Return the signatures in a detached signature, a signed message or a clear-signed text.

    The text that a message carries is ignored: each signature is checked against the text that it
    has to cover.
    """
    signatures = [
        bytes(packet) for packet in message_packets(data, text_size) if packet.tag == SIGNATURE
    ]
    if not 0 < len(signatures) <= _MAX_SIGNATURES:
        raise OpenPgpError(f"it holds {len(signatures)} signatures, not 1 to {_MAX_SIGNATURES}")
    return signatures


def revocation_reason(signature: bytes) -> int:
    """Return the code in a revocation's hashed area (§5.2.3.31), or 0 for "no reason given"."""
    hashed, _ = _subpacket_areas(signature)
    reasons = (body for kind, body in _subpackets(hashed) if kind == _REASON_FOR_REVOCATION)
    return int.from_bytes(next(reasons, b"")[:1])


def back_signature_hashes(binding: bytes) -> set[int]:
    """Return the hash algorithms with which a subkey has signed its own binding (§5.2.3.34)."""
    return {
        body[3]
        for area in _subpacket_areas(binding)
        for kind, body in _subpackets(area)
        if kind == _EMBEDDED_SIGNATURE and len(body) > 3
    }


def _subpacket_areas(signature: bytes) -> tuple[bytes, bytes]:
    """Return a signature's hashed and unhashed areas (§5.2.3)."""
    width = 2 if signature[0] == 4 else 4
    hashed_start = 4 + width
    hashed_end = hashed_start + int.from_bytes(signature[4:hashed_start])
    unhashed_start = hashed_end + width
    unhashed_end = unhashed_start + int.from_bytes(signature[hashed_end:unhashed_start])
    return signature[hashed_start:hashed_end], signature[unhashed_start:unhashed_end]


def _subpackets(area: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and body of each subpacket (§5.2.3.7)."""
    at = 0
    while at < len(area):
        if area[at] < 192:
            start, length = at + 1, area[at]
        elif area[at] < 255:
            start, length = at + 2, int.from_bytes(area[at : at + 2]) - (192 << 8) + 192
        else:
            start, length = at + 5, int.from_bytes(area[at + 1 : at + 5])
        at = start + length
        if subpacket := area[start:at]:
            yield subpacket[0] & 0x7F, subpacket[1:]


def _unpacked(body: bytes, limit: int) -> bytes:
    try:
        match body[:1]:
            case b"\0":
                return body[1:]
            case b"\1":
                return zlib.decompressobj(-zlib.MAX_WBITS).decompress(body[1:], limit)
            case b"\2":
                return zlib.decompressobj().decompress(body[1:], limit)
            case b"\3":
                return bz2.BZ2Decompressor().decompress(body[1:], limit)
    except (zlib.error, OSError):
        pass
    raise OpenPgpError("its compression is damaged or unknown")
