"""Turns batches of paragraphs into rows. Each worker process imports it, so it imports little."""

import gc
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing import resource_tracker

from irrmirror.errors import IrrmirrorError
from irrmirror.rpsl.dump import Tally, read_dump
from irrmirror.rpsl.integrity import Integrity, is_noted_protected, lowest
from irrmirror.rpsl.records import Record
from irrmirror.store import rows


@dataclass(frozen=True, slots=True)
class Target:
    """The source that rows are made for, and the rules by which its objects are read."""

    source: str
    source_id: int
    sequence: int
    strict: bool
    classes: Collection[str] | None = None  # the only ones to keep
    at_most: Integrity = Integrity.AUTHORIZED


@dataclass(frozen=True, slots=True)
class Batch:
    """Some paragraphs of a file, each with its line number. One worker encodes them in one go."""

    first_ordinal: int
    paragraphs: list[tuple[int, bytes | None]]


Encoded = tuple[bytes, Tally, list[tuple[int, str]]]


def encode(target: Target, batch: Batch) -> Encoded:
    """Return a batch's rows for COPY, its tally, and the line and reason of what is set aside."""
    tally = Tally()
    set_aside: list[tuple[int, str]] = []
    sequence = rows.sequence_field(target.sequence)
    integrity = {claimed: lowest(claimed, target.at_most) for claimed in Integrity}
    records = read_dump(batch.paragraphs, target.source, target.strict, tally, set_aside)

    def row(ordinal: int, record: Record) -> bytes:
        level, standing = integrity[record.integrity], None
        if target.at_most is Integrity.AUTHORIZED and level is not Integrity.AUTHORIZED:
            standing = rows.Standing.PROTECTED if is_noted_protected(record.obj) else None
        return rows.row(target.source_id, sequence, ordinal, record, level, standing=standing)

    data = b"".join(
        row(ordinal, record)
        for ordinal, record in enumerate(records, batch.first_ordinal)
        if target.classes is None or record.obj.class_name in target.classes
    )
    return data, tally, set_aside


def in_workers(target: Target, batches: Iterable[Batch], workers: int) -> Iterator[Encoded]:
    """Encode batches in worker processes, and yield the results in order.

    Only a few batches are under way at a time.
    """
    context = multiprocessing.get_context("spawn")  # a fork would inherit locks and connections
    under_way: deque[Future[Encoded]] = deque()
    # multiprocessing's own helper would die of a hang-up, and its successor complain at length.
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    try:
        with ProcessPoolExecutor(workers, context, initializer=_set_up_worker) as pool:
            for batch in batches:
                under_way.append(pool.submit(encode, target, batch))
                if len(under_way) > 2 * workers:
                    yield under_way.popleft().result()
            yield from (future.result() for future in under_way)
    except BrokenProcessPool:
        raise IrrmirrorError("a worker process was killed while reading objects") from None


def _set_up_worker() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    gc.set_threshold(50_000, 20, 10)  # we make many objects and few cycles
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
