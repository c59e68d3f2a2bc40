"""The comments by which a snapshot of ours tells a new mirror what the log would have told it.

They stand before the first object, where the file's signature covers them and other software
passes over them. Without them, a new mirror would reach other verdicts than an old one.
"""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain, islice

from irrmirror.authorization.referral import OVERRIDE_PERIOD
from irrmirror.authorization.statements import MOST_AGE
from irrmirror.errors import quoted
from irrmirror.intake.files import Unpacked
from irrmirror.key_tracking.tracker import KeyTracker
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.paragraphs import paragraphs, without_banner
from irrmirror.rpsl.times import format_iso, parse_moment
from irrmirror.snapshot.sets import SnapshotError
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, summaries
from irrmirror.store.sources import SourceState
from irrmirror.store.summaries import Carried, Summary
from irrmirror.trust.verification import MOST_AHEAD_OF_CLOCK
from irrmirror.wire.values import MAX_SEQUENCE

_FACT = re.compile(rb"^# summary: (.*?)\r?$", re.MULTILINE)
_FACTS_IN_A_PARAGRAPH = 1000


def written(
    connection: Connection, source: Source, state: SourceState, sequence: int
) -> Iterator[bytes]:
    """Yield the summary of a source at a sequence number, in paragraphs."""
    facts = _facts(connection, source, state, sequence)
    while batch := list(islice(facts, _FACTS_IN_A_PARAGRAPH)):
        yield "".join(f"# summary: {fact}\n" for fact in batch).encode() + b"\n"


def _facts(
    connection: Connection, source: Source, state: SourceState, sequence: int
) -> Iterator[str]:
    """Yield the lines of the summary. `read` has a case for each kind."""
    where, now = (connection, state.id, sequence), datetime.now(UTC)
    time = summaries.time_of_source(*where)
    if time is None or not source.is_replicated:
        return
    if source.settings.authoritative and time > now + MOST_AHEAD_OF_CLOCK:
        time = now  # the way out for a repository whose clock has been far ahead
    yield f"time {format_iso(time)}"
    keys = KeyTracker(connection, source, state, now)
    if not keys.voucher_of_list(StoredView(connection, state, sequence), validator="any"):
        yield "keys unvouched"
    for name, number in summaries.last_dependencies(*where).items():
        yield f"dependency {name} {number}"
    for maintainer, moment in summaries.active_since(*where, time - OVERRIDE_PERIOD).items():
        yield f"active {maintainer} {format_iso(moment)}"
    for digest, carrier, signed_at in summaries.carried_since(*where, time - MOST_AGE):
        yield f"carried {digest.hex()} {carrier} {format_iso(signed_at)}"


def read(files: Iterable[Unpacked], sequence: int) -> tuple[Summary, list[Carried]] | None:
    """Return the summary in a snapshot's files, if there is one."""
    time, vouches_for_keys = None, True
    dependencies, activity, carried = {}, {}, []
    for fact in chain.from_iterable(map(_facts_in, files)):
        try:
            match fact.split():
                case ["time", moment]:
                    time = parse_moment(moment)
                case ["keys", "unvouched"]:
                    vouches_for_keys = False
                case ["dependency", name, number]:
                    dependencies[name] = _number(number, MAX_SEQUENCE)
                case ["active", maintainer, moment]:
                    activity[maintainer] = parse_moment(moment)
                case ["carried", digest, number, moment]:
                    carrier = _number(number, sequence)
                    carried.append(Carried(bytes.fromhex(digest), carrier, parse_moment(moment)))
        except (RpslError, ValueError):
            raise SnapshotError(f"the snapshot's summary cannot be read: {quoted(fact)}") from None
    if time is None:
        return None
    return Summary(time, dependencies, activity, vouches_for_keys), carried


def _facts_in(file: Unpacked) -> Iterator[str]:
    """Yield the lines of the summary from the comments before a file's first object."""
    for _, text in paragraphs(file.chunks()):
        if text is None or without_banner(text):
            return
        yield from (fact[:1000].decode("latin-1") for fact in _FACT.findall(text))


def _number(text: str, most: int) -> int:
    number = int(text)
    if not 0 <= number <= most:
        raise ValueError(text)
    return number
