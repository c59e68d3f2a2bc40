"""The transfer methods of §7.3."""

import gzip
import zlib

from irrmirror.wire.events import TransferMethod, Transmission
from irrmirror.wire.values import MAX_FRAME_BYTES, FramingError

_MAX_GZIP_MEMBERS = 16


def encode(text: bytes, method: TransferMethod) -> Transmission:
    """Return a transaction's text ready for sending, compressed if the method is gzip."""
    return Transmission(method, gzip.compress(text, 6, mtime=0) if method == "gzip" else text)


def decode(transmission: Transmission) -> bytes:
    """Return a transaction's text, unpacked if it came as gzip, or raise FramingError.

    Unpacking stops as soon as the text passes the size limit, so a gzip bomb costs little.
    """
    if transmission.method == "plain":
        return transmission.payload
    text, rest = b"", transmission.payload
    for _ in range(_MAX_GZIP_MEMBERS):
        member = zlib.decompressobj(zlib.MAX_WBITS | 16)
        try:
            text += member.decompress(rest, MAX_FRAME_BYTES + 1 - len(text))
        except zlib.error as error:
            raise FramingError(f"a transaction is not valid gzip ({error})") from None
        if len(text) > MAX_FRAME_BYTES:
            raise FramingError(f"a transaction unpacks to more than {MAX_FRAME_BYTES} bytes")
        if not member.eof:
            raise FramingError("a transaction's gzip data is cut off")
        rest = member.unused_data
        if not rest.strip():
            return text
    raise FramingError(f"a transaction has more than {_MAX_GZIP_MEMBERS} gzip members")
