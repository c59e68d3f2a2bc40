"""One digest of a source's objects, on which honest mirrors agree however they were started."""

import hashlib
from collections.abc import Collection, Iterable, Iterator

from irrmirror.rpsl.auth import masked, without_lone_cr
from irrmirror.rpsl.objects import RpslObject
from irrmirror.store import Connection, versions
from irrmirror.wire.envelope import text_digest


def object_lines(
    connection: Connection, source_id: int, at: int, left_out: Collection[str]
) -> Iterator[bytes]:
    """Yield the class, key and digest of each object at a sequence number, as a line."""
    for class_name, key, *_, text in versions.everything(connection, source_id, at):
        if class_name not in left_out:
            yield f"{class_name} {key} {object_digest(text)}\n".encode()


def object_digest(text: bytes) -> str:
    """Return the digest of one object.

    It ignores what a snapshot or a relay may change: password hashes, `integrity`, and line ends.
    """
    text = without_lone_cr(masked(text.replace(b"\r\n", b"\n")))
    if b"integrity" in text.lower():
        kept = (
            attribute.text
            for attribute in RpslObject(text).attributes()
            if attribute.name != "integrity"
        )
        text = b"\n".join(kept)
    return text_digest(text).hex()


def digest_of(lines: Iterable[bytes]) -> tuple[str, int]:
    """Return the digest of the lines from `object_lines`, and the number of objects."""
    digest, count = hashlib.sha256(), 0
    for line in lines:
        digest.update(line)
        count += 1
    return digest.hexdigest(), count
