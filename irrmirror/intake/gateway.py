"""Re-issues an ordinary registry's changes as signed RFC 2769 transactions (appendix C)."""

import re
from collections.abc import Callable, Iterable

from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.times import format_timestamp
from irrmirror.wire.envelope import Label
from irrmirror.wire.writers import label_text, meta_object, repository_signature

_NOT_IN_TRANSACTIONS = re.compile(rb"\0|\r(?!\n)")


def reissued(
    label: Label, changes: Iterable[tuple[RpslObject, bool]], sign: Callable[[bytes], bytes]
) -> bytes:
    """Return a registry's changes as the text of one transaction, signed by the gateway.

    `changes` holds each object, and whether it is deleted. No maintainer's signature is on them.
    """
    # The comment tells two equal changes in one second apart, or the second would be a replay.
    stamp = meta_object(("timestamp", f"{format_timestamp(label.timestamp)} # {label.sequence}"))
    objects = []
    for obj, deleted in changes:
        object_text = _fit_for_transaction(obj)
        if deleted:
            object_text += b"delete: upstream\n"
        objects.append(object_text)
    text = b"\n".join([label_text(label), *objects, stamp, meta_object(("signature", "none"))])
    return text + repository_signature(text, label.source, None, sign)


def _fit_for_transaction(obj: RpslObject) -> bytes:
    """Return an object's text without password hashes, and without what a transaction forbids."""
    text = obj.text
    if "delete" in obj:
        # In a transaction this attribute would delete the object, so it becomes a comment.
        text = b"\n".join(
            (b"# " + attribute.text) if attribute.name == "delete" else attribute.text
            for attribute in obj.attributes()
        )
    return _NOT_IN_TRANSACTIONS.sub(b"?", masked(text))
