"""What a submitted text has to state, so that its signature cannot be used for something else."""

from datetime import datetime, timedelta

from irrmirror.authorization.changes import Change, Operation
from irrmirror.authorization.findings import Refused
from irrmirror.rpsl.numbers import is_as_number
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.times import format_iso
from irrmirror.wire.body import Body

# How far a submitter's timestamp may lie from the time of its transaction.
MOST_AGE = timedelta(days=7)
MOST_LEAD = timedelta(hours=1)


def fault_of_text(body: Body, time: datetime) -> Refused | None:
    """Refuse a text without a signature, or without a timestamp near `time` (RFC 2769 §7.1).

    `time` is the transaction's. Return None if there is no fault.
    """
    if body.timestamp is None:
        return Refused("the submitted text has no timestamp")
    if not body.signatures:
        return Refused("the submitted text has no signature")
    if time - body.timestamp > MOST_AGE:
        distance = f"more than {MOST_AGE.days} days before"
    elif body.timestamp - time > MOST_LEAD:
        distance = "more than an hour after"
    else:
        return None
    return Refused(
        f"the submitter's timestamp, {format_iso(body.timestamp)}, is {distance} the "
        f"transaction's time, {format_iso(time)}"
    )


def fault_of_change(change: Change) -> Refused | None:
    """Refuse an object that names no source, or a new set whose name does not fit its class."""
    if "source" not in change.record.obj:
        return Refused("it names no source, so it could be meant for another repository")
    class_name, key = change.record.id
    prefix = CLASSES[class_name].set_prefix
    # RFC 2622 §5. A member does not say its class, so a set of another could take its place.
    if prefix and change.operation is Operation.ADD:
        for part in key.split(":"):
            if not (is_as_number(part) or part.startswith(prefix)):
                return Refused(f"each part of its name must be an AS number or begin with {prefix}")
    return None
