"""An object's versions, and the differences between them. Hashes are masked throughout."""

import difflib
from collections import Counter
from collections.abc import Iterator

from irrmirror.query.errors import NotFoundError
from irrmirror.reports.objects import History, Operation, VersionReport
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import decode
from irrmirror.rpsl.versions import Version
from irrmirror.settings import SourceSettings
from irrmirror.sources.private_objects import PrivateObjects, referral
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, snapshots, sources, versions
from irrmirror.store.versions import HistoryEntry

_MOST_LINES_COMPARED = 2000  # difflib takes quadratic time and worse
_PAGE_COUNT, _PAGE_BYTES = 100, 16 << 20


def version_at(
    connection: Connection,
    source: str,
    settings: SourceSettings,
    object_id: ObjectId,
    at: int | None,
) -> Version:
    """Return an object as of a sequence number or now, or raise and say why it is not there."""
    state = sources.read(connection, source)
    sequence = state.sequence if at is None else at
    snapshots.require_known(connection, state, sequence)
    view = StoredView(connection, state, sequence, with_marked=True)
    private_classes = settings.private_classes if at is None else ()  # they have no history
    if version := PrivateObjects(connection, state, private_classes).get(object_id, view):
        return version
    if object_id.class_name in settings.private_classes and not settings.authoritative:
        raise NotFoundError(referral(source, object_id.class_name, view))  # RFC 2769 appendix D
    raise NotFoundError(f"{source} has no {object_id} at sequence {sequence}")


def whole_history(
    connection: Connection, source: str, object_id: ObjectId
) -> Iterator[tuple[HistoryEntry, bytes | None]]:
    """Yield an object's versions, the oldest first, each with the text that it has replaced."""
    previous = None
    for entry in versions.history(connection, sources.read(connection, source).id, object_id):
        yield entry, previous.text if previous else None
        previous = entry
    if previous is None:
        raise _never_had(source, object_id)


def page_of_history(
    connection: Connection, source: str, object_id: ObjectId, until: int | None
) -> History:
    """Return the newest versions up to `until`, with their diffs, as many as fit on a page."""
    source_id = sources.read(connection, source).id
    page: list[HistoryEntry] = []
    size, earlier = 0, None
    for entry in versions.history(connection, source_id, object_id, until, backwards=True):
        size += len(entry.text or b"")
        if len(page) == _PAGE_COUNT or (page and size > _PAGE_BYTES):
            earlier = entry
            break
        page.append(entry)
    if not page:
        raise _never_had(source, object_id)
    reports, before = [], earlier.text if earlier else None
    for entry in reversed(page):
        report = version_report(entry, before)
        report.diff = [decode(line) for line in difference(entry, before)]
        reports.append(report)
        before = entry.text
    return History(
        source=source,
        class_name=object_id.class_name,
        key=object_id.key,
        versions=reports,
        earlier=earlier.sequence if earlier else None,
    )


def _never_had(source: str, object_id: ObjectId) -> NotFoundError:
    return NotFoundError(f"{source} has never had {object_id}, as far as our history goes")


def operation(entry: HistoryEntry, before: bytes | None) -> Operation:
    """Name what a version does to the text `before` it."""
    if entry.text is None:
        return "delete"
    return "add" if before is None else "modify"


def version_report(entry: HistoryEntry, before: bytes | None) -> VersionReport:
    return VersionReport(
        sequence=entry.sequence,
        timestamp=entry.timestamp,
        operation=operation(entry, before),
        from_snapshot=entry.from_snapshot,
        integrity=Integrity(entry.integrity),
        text=None if entry.text is None else decode(masked(entry.text)),
    )


def difference(entry: HistoryEntry, before: bytes | None) -> list[bytes]:
    """Return the lines of a diff from the text `before` to this version."""
    if lines := list(_diff(_lines(before), _lines(entry.text))):
        return lines
    is_same = before == entry.text
    return [b"(no change)" if is_same else b"(only a masked value, line ends or order changed)"]


def _lines(text: bytes | None) -> list[bytes]:
    return masked(text).replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n") if text else []


def _diff(old: list[bytes], new: list[bytes]) -> Iterator[bytes]:
    if len(old) + len(new) > _MOST_LINES_COMPARED:
        yield from _coarse_diff(old, new)
        return
    for index, group in enumerate(difflib.SequenceMatcher(None, old, new).get_grouped_opcodes()):
        if index:
            yield b" ..."
        for tag, old_start, old_end, new_start, new_end in group:
            yield from (
                (b" " if tag == "equal" else b"-") + line for line in old[old_start:old_end]
            )
            if tag != "equal":
                yield from (b"+" + line for line in new[new_start:new_end])


def _coarse_diff(old: list[bytes], new: list[bytes]) -> Iterator[bytes]:
    """Yield the lines that left and the lines that came, without context."""
    for sign, lines, others in ((b"-", old, Counter(new)), (b"+", new, Counter(old))):
        for line in lines:
            others[line] -= 1
            if others[line] < 0:
                yield sign + line
