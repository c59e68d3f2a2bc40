"""When a repository must not use its next sequence number, whatever it has to say."""

from irrmirror.origination.submission import RefusalError
from irrmirror.replication.writer import Writer
from irrmirror.rpsl.times import format_iso
from irrmirror.wire.values import MAX_SEQUENCE


def require_fit_to_issue(writer: Writer) -> None:
    """Raise `RefusalError` if the repository must not issue a transaction now.

    That is so after a restore that no peer has confirmed, when the sequence numbers are used up,
    and while its latest time is ahead of the clock.
    """
    state, time = writer.before, writer.history.time
    if state.unconfirmed:
        raise RefusalError(state.unconfirmed)
    if writer.sequence == MAX_SEQUENCE:
        raise RefusalError("this repository cannot issue another transaction")
    if time and writer.is_ahead_of_the_clock(time):
        raise RefusalError(
            f"{state.name} has issued a transaction dated {format_iso(time)}, which is ahead of "
            "its clock"
        )
