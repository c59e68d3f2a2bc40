"""Loads an ordinary registry's dump. After the first, only the difference is recorded."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError
from irrmirror.intake.files import Unpacked
from irrmirror.intake.loading import Watcher, stage_files
from irrmirror.intake.recorder import Operation, Recorder, Step
from irrmirror.rpsl.dump import Tally
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import read_record
from irrmirror.sources.upstream import MOST_LISTED, Upstream, right_now
from irrmirror.store import presence, snapshots, sources
from irrmirror.store.bulk import StagedSource
from irrmirror.store.snapshots import Snapshot

ALWAYS_DELETABLE = 8  # in a tiny source, a few objects are a large share
_STEP_COUNT, _STEP_BYTES = 1000, 1 << 20


class NeedsForceError(IrrmirrorError):
    """A dump looks wrong, and only the operator can say that it is not."""

    def __init__(self, why: str) -> None:
        super().__init__(f"{why}, so nothing is changed; if that is right, load it with --force")


@dataclass(frozen=True, slots=True)
class Loaded:
    """What a load has done, for the report to the operator."""

    objects: int
    changed: int | None  # None for a first load
    superseded: int
    tally: Tally


@dataclass
class _NoteKeeper:
    """A watcher that passes everything on to another one, and keeps the first few notes."""

    watcher: Watcher
    notes: list[str] = field(default_factory=list)

    def stage(self, description: str, total_bytes: int | None = None) -> None:
        self.watcher.stage(description, total_bytes)

    def advance(self, count: int) -> None:
        self.watcher.advance(count)

    def note(self, message: str) -> None:
        self.watcher.note(message)
        if len(self.notes) < MOST_LISTED:
            self.notes.append(message)


def load_dump(
    recorder: Recorder,
    files: Sequence[Unpacked],
    serial: int | None,
    watcher: Watcher,
    force: bool = False,
    catch_up: Callable[[], Iterable[Step]] = tuple,
) -> Loaded:
    """Bring a source to the state of a dump, plus the changes that `catch_up` gives.

    Only the net difference is recorded. So nobody is ever shown the dump's own, older state.
    """
    source, state, note_keeper = recorder.source, recorder.before, _NoteKeeper(watcher)
    if not force:
        _refuse_cut_off_snapshot(files)
    parts = [(file, Integrity.LEGACY) for file in files]
    staged, tally, superseded = stage_files(
        recorder.connection, source, state.id, 1, parts, note_keeper
    )
    upstream = recorder.upstream
    upstream.set_aside, upstream.set_aside_reasons = tally.set_aside, note_keeper.notes
    later = {step.operations[0].id: step for step in catch_up()}  # the last for each object
    if not tally.read and tally.unknown_classes:
        raise IrrmirrorError(f"the dump holds no object of {source.name}")
    is_empty = not (staged.objects or any(step.operations[0].record for step in later.values()))
    was_loaded_empty = state.started and not state.objects
    if is_empty and not force and not was_loaded_empty:
        raise NeedsForceError(f"the dump holds no object of {source.name}")
    if state.started:
        deleted = staged.compare(left_out=later)
        if not force:
            _refuse_large_deletion(recorder, staged, deleted)
        watcher.stage(f"{source.name}: recording the difference")
        origin = "dump" if serial is None else f"dump at serial {serial}"
        for step in _difference_steps(recorder, staged, origin):
            recorder.record([step])
    else:
        _record_first_load(recorder, staged, serial)
    in_order = sorted(later.values(), key=lambda step: step.serial or 0)
    for start in range(0, len(in_order), _STEP_COUNT):
        recorder.record(in_order[start : start + _STEP_COUNT])
    _note_load(recorder.upstream, serial, source.settings.keep_classes)
    return Loaded(recorder.objects, recorder.changed if state.started else None, superseded, tally)


def _refuse_cut_off_snapshot(files: Sequence[Unpacked]) -> None:
    """Raise if a file begins like a snapshot of ours, and lacks the end mark that those have."""
    for file in files:
        if file.head(14) == b"# snapshot of " and not file.ends_with_eof():
            raise IrrmirrorError(f"{file.name} is cut off: it does not end in '# eof'")


def _note_load(upstream: Upstream, serial: int | None, classes: list[str] | None) -> None:
    """Move `upstream` to the dump's serial, and forget the errors and the dump from before."""
    upstream.serial = upstream.newest_serial = upstream.dump_serial = serial
    upstream.nrtm4.pop("loaded_session", None)  # its versions are no longer what `serial` counts
    upstream.whole_from = upstream.warning = upstream.error = upstream.last_update = None
    upstream.classes, upstream.drift, upstream.failures = classes, 0, 0
    upstream.dump_digest = upstream.dump_modified = upstream.loaded_at = None
    upstream.dump_validators, upstream.may_have_reset = [], False
    upstream.last_contact = right_now()
    upstream.forget_failed_load()


def _refuse_large_deletion(recorder: Recorder, staged: StagedSource, deleted: int) -> None:
    """Raise if the dump would delete too large a share of the objects, or a whole class."""
    source, objects = recorder.source, recorder.before.objects
    share = source.settings.max_deleted_share
    if deleted > max(ALWAYS_DELETABLE, share * objects):
        raise NeedsForceError(f"the dump would delete {deleted:,} of {objects:,} objects")
    if share < 1:
        emptied = [name for name in staged.emptied_classes(ALWAYS_DELETABLE) if source.keeps(name)]
        if emptied:
            raise NeedsForceError(f"the dump would delete every {emptied[0]} object")


def _record_first_load(
    recorder: Recorder, staged: StagedSource, upstream_serial: int | None
) -> None:
    """Make the staged table the source's first state, as a snapshot at sequence number 1."""
    connection, state = recorder.connection, recorder.before
    staged.index()
    staged.become_the_source()
    now, serial = datetime.now(UTC), state.serial_for(upstream_serial)
    snapshots.add(connection, state.id, Snapshot(1, now, None, None))
    position = {"sequence": 1, "serial": serial, "base_serial": serial, "objects": staged.objects}
    sources.change(connection, state.id, timestamp=now, alive_at=now, is_local=True, **position)
    recorder.go_on_from_first_load()
    recorder.upstream.last_change = right_now()
    presence.announce(connection)


def _difference_steps(recorder: Recorder, staged: StagedSource, origin: str) -> Iterator[Step]:
    """Yield the difference in steps, each small enough for a gateway to send as one transaction."""
    operations: list[Operation] = []
    size = 0
    for object_id, text, length in staged.difference():
        record = read_record(RpslObject(text), recorder.source.name) if text else None
        operations.append(Operation(object_id, record))
        size += length
        if len(operations) == _STEP_COUNT or size >= _STEP_BYTES:
            yield Step(origin, operations)
            operations, size = [], 0
    yield Step(origin, operations)
