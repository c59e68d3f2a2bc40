"""Follows a registry by NRTMv3, and falls back on its dump when the stream cannot go on."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from irrmirror.download.rules import DownloadError
from irrmirror.errors import IrrmirrorError
from irrmirror.intake.dumps import Loaded
from irrmirror.intake.recording import OvertakenError, Step, recording
from irrmirror.nrtm.registry import Registry
from irrmirror.nrtm.stream3 import Nrtm3Error, Reply, Update, read_start, read_updates
from irrmirror.replication.upstream import Upstream, right_now
from irrmirror.rpsl.paragraphs import MAX_OBJECT_BYTES
from irrmirror.settings import Address

FAILURES_BEFORE_RELOAD = 3
SILENCE_SECONDS = 120
LONGEST_ANSWER_SECONDS = 1800  # what has come by then is kept, and the rest is asked for again
_POLLS_BETWEEN_CROSS_CHECKS = 10
_BATCH_COUNT, _BATCH_BYTES = 2000, 8 << 20


class Client3:
    def __init__(self, registry: Registry, server: Address) -> None:
        self._registry = registry
        self._server = server
        self._polls = count()
        self._healed_from: int | None = None

    def reload(self, force: bool) -> Loaded | None:
        return self._registry.reload(force)

    def sync(self) -> None:
        registry, upstream = self._registry, self._registry.upstream()
        has_serial = upstream.serial is not None and "loaded_session" not in upstream.nrtm4
        if not (has_serial or registry.settings.dump):
            raise IrrmirrorError(
                "we have no serial to follow from; `irrmirror load --serial` gives one"
            )
        if registry.settings.dump and (
            not has_serial or registry.has_other_settings(upstream) or self._can_be_mended(upstream)
        ):
            registry.reload()
        try:
            self._follow(is_suspect=upstream.failures > 0)
        except Nrtm3Error as error:
            self._heal(error)
            self._follow(is_suspect=False)

    def _can_be_mended(self, upstream: Upstream) -> bool:
        if upstream.whole_from is None:
            return False
        try:
            published = self._registry.published_serial() or 0
        except DownloadError:
            return False
        return published >= upstream.whole_from and published != upstream.dump_serial

    def _doubt(self, why: str, whole_from: int) -> None:
        warning = f"{why}, so changes may be missing until a newer dump is loaded"
        self._registry.note(whole_from=whole_from, warning=warning)

    def _follow(self, is_suspect: bool) -> None:
        registry = self._registry
        serial = registry.upstream().serial or 0
        with self._answer(f"-g {registry.name}:3:{serial + 1}-LAST") as lines:
            announced = read_start(lines, registry.name, serial + 1)
            if announced and announced.first > serial + 1:
                skipped = f"the upstream skipped from serial {serial} to {announced.first}"
                self._doubt(skipped, announced.first - 1)
            batch: list[Update] = []
            size, newest = 0, announced.last if announced else serial
            try:
                for update in read_updates(lines, registry.name, announced) if announced else ():
                    batch.append(update)
                    if (
                        len(batch) == _BATCH_COUNT
                        or (size := size + len(update.text)) >= _BATCH_BYTES
                    ):
                        full, batch, size = batch, [], 0
                        serial = self._apply(full, serial, newest, whole=False)
            except Nrtm3Error:
                self._apply(batch, serial, newest, whole=False)  # what came whole is good
                raise
        if newest == serial and (
            is_suspect or next(self._polls) % _POLLS_BETWEEN_CROSS_CHECKS == 0
        ):
            self._cross_check(serial)
        self._apply(batch, serial, newest, whole=True)

    def _cross_check(self, serial: int) -> None:
        """A server that has lost its journal says "nothing new" for ever."""
        try:
            published = self._registry.published_serial()
        except DownloadError:
            return  # NRTM itself is working
        if published is not None and published > serial:
            raise Nrtm3Error(
                Reply.BROKEN,
                f"it has nothing after {serial}, and its dump is at {published}",
                published,
            )

    def _apply(self, updates: list[Update], expected: int, newest: int, whole: bool) -> int:
        with recording(self._registry.replicator, self._registry.name) as recorder:
            upstream = recorder.upstream
            if upstream.serial != expected:
                raise OvertakenError
            steps = []
            for serial, deleting, text in updates:
                origin = f"serial {serial}"
                if serial > expected and (operation := recorder.operation(text, deleting, origin)):
                    steps.append(Step(origin, [operation], serial))
            recorder.record(steps)
            reached = newest if whole else max(expected, updates[-1].serial if updates else 0)
            upstream.serial, upstream.newest_serial = reached, newest
            if whole or reached > expected:
                upstream.failures = 0
            if whole:
                upstream.last_contact, upstream.error = right_now(), None
        return reached

    def _heal(self, error: Nrtm3Error) -> None:
        """Reload from the dump if that can help, and otherwise raise the error again."""
        registry, upstream = self._registry, self._registry.upstream()
        failures = upstream.failures + 1
        registry.note(failures=failures, newest_serial=error.newest or upstream.newest_serial)
        # One server of several may be a moment behind, so a reset has to be seen more than once.
        if error.reply is Reply.DENIED or (
            error.reply is not Reply.TOO_OLD and failures < FAILURES_BEFORE_RELOAD
        ):
            raise error
        registry.alarm(f"at serial {upstream.serial}, {error}")
        if error.reply is Reply.RESET:  # also once its new serials have caught up with ours
            self._doubt("the upstream's serials have gone back", 0)
        published = registry.published_serial() if registry.settings.dump else None
        helps = published not in (None, upstream.serial, self._healed_from)
        if not helps or (
            error.reply is not Reply.RESET and (published or 0) < (upstream.serial or 0)
        ):
            raise IrrmirrorError(f"{error}; and there is no dump that would get us past it")
        registry.reload()
        self._healed_from = published

    @contextmanager
    def _answer(self, query: str) -> Iterator[Iterator[bytes]]:
        try:
            connection = socket.create_connection(
                (self._server.host, self._server.port), SILENCE_SECONDS
            )
            connection.sendall(f"{query}\n".encode())
        except OSError as error:
            raise DownloadError(f"cannot reach {self._server}: {error.strerror or error}") from None
        with connection:
            yield _lines(connection)


def _lines(connection: socket.socket) -> Iterator[bytes]:
    """They just end when the connection fails; the reader can tell what is missing."""
    deadline, pending = time.monotonic() + LONGEST_ANSWER_SECONDS, bytearray()
    while time.monotonic() < deadline:
        try:
            data = connection.recv(1 << 18)
        except OSError:
            break
        if not data:
            break
        *whole, rest = data.split(b"\n")
        for line in whole:
            yield bytes(pending) + line + b"\n" if pending else line + b"\n"
            pending.clear()
        if len(pending) <= MAX_OBJECT_BYTES:
            pending += rest
    yield bytes(pending)
