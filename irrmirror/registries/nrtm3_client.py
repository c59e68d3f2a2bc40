"""Follows a registry by NRTMv3, and falls back on its dumps when the stream cannot go on."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count

from irrmirror.download.rules import DownloadError
from irrmirror.errors import IrrmirrorError, TemporaryError
from irrmirror.intake.dumps import Loaded
from irrmirror.intake.recorder import OvertakenError, Recorder, Step, recording
from irrmirror.registries.dumps import Dumps
from irrmirror.registries.nrtm3_replies import Failure, Nrtm3Error, Update
from irrmirror.registries.nrtm3_requests import Answer, changes_after
from irrmirror.registries.registry import Registry, digest_of
from irrmirror.settings import Address
from irrmirror.sources.upstream import Upstream, right_now

FAILURES_BEFORE_RELOAD = 3
MAX_CATCH_UP_BYTES = 512 << 20

_POLLS_BETWEEN_CROSS_CHECKS = 10
_BATCH_COUNT = 2000
_NO_ACCESS = Failure.DENIED, Failure.UNREACHABLE


class Nrtm3Client:
    """Keeps one source current from an NRTMv3 server, starting from a dump."""

    def __init__(self, registry: Registry, server: Address) -> None:
        self._registry = registry
        self._server = server
        self._dumps = Dumps(registry, partial(_CatchUp, server, registry.name))
        self._polls = count()

    def reload(self, force: bool) -> Loaded | None:
        """Load the dump now, with the changes after it, because the operator has asked for it."""
        return self._dumps.reload(force)

    def sync(self) -> None:
        """Poll once: load a dump if one is needed, and then apply the server's new changes."""
        upstream, has_dump = self._registry.upstream(), bool(self._registry.settings.dump)
        # After NRTMv4, our serial is an NRTMv4 version, which means nothing to this server.
        if upstream.serial is None or "loaded_session" in upstream.nrtm4:
            if not has_dump:
                raise IrrmirrorError(
                    "we have no serial to follow from; `irrmirror load --serial` gives one"
                )
            self._dumps.load()
        elif has_dump:
            self._load_if_wanted(upstream)
        try:
            self._follow()
        except Nrtm3Error as error:
            self._recover(error)

    def _load_if_wanted(self, upstream: Upstream) -> None:
        """Load a dump if the settings have changed, or if it can fill a gap.

        A dump that fails is noted, and does not stop a stream that works.
        """
        try:
            if self._dumps.have_other_settings(upstream) or self._dump_can_fill_gap(upstream):
                self._dumps.load()
            else:
                self._dumps.recheck()
                if upstream.load_error and not upstream.error:  # no dump is wanted any more
                    self._registry.store_state(load_error=None)
        except (OvertakenError, TemporaryError):
            raise
        except IrrmirrorError as error:
            self._registry.store_state(load_error=self._registry.with_way_out(error))

    def _dump_can_fill_gap(self, upstream: Upstream) -> bool:
        """Return whether we may lack changes, and a new dump has come out that holds them."""
        if upstream.whole_from is None:
            return False
        published = self._published_serial()
        if published is None:
            return False
        return published >= upstream.whole_from and published != upstream.dump_serial

    def _published_serial(self) -> int | None:
        """Return the serial of the registry's dump, or None if we cannot learn it."""
        with suppress(DownloadError):
            return self._registry.published_serial()
        return None

    def _note_possible_gap(self, why: str, whole_from: int) -> None:
        """Warn that changes may be missing until a new dump reaches the serial `whole_from`."""
        warning = f"{why}, so changes may be missing until a newer dump is loaded"
        self._registry.store_state(whole_from=whole_from, warning=warning)

    def _follow(self) -> None:
        """Apply all that the server has, or raise."""
        while True:
            upstream = self._registry.upstream()
            serial = upstream.serial or 0
            answer = changes_after(self._server, self._registry.name, serial)
            if answer.newest == serial:
                self._compare_with_dump_serial(upstream)
            if upstream.may_have_reset:
                self._check_same_journal(upstream)
            if answer.first > serial + 1:
                skipped = f"the upstream skipped from serial {serial} to {answer.first}"
                self._note_possible_gap(skipped, answer.first - 1)
            self._apply(answer, serial)
            if answer.error:
                raise answer.error
            if not answer.has_more:
                return

    def _compare_with_dump_serial(self, upstream: Upstream) -> None:
        """Raise if the dump's serial shows that the server's "nothing new" is wrong.

        A server that has lost its journal, or started over, says "nothing new" for ever.
        """
        is_due = upstream.failures > 0 or next(self._polls) % _POLLS_BETWEEN_CROSS_CHECKS == 0
        if not is_due:
            return
        published = self._published_serial()
        if published is None:
            return
        detail = f"it has nothing after {upstream.serial}, and its dump is at {published}"
        if published > (upstream.serial or 0):
            raise Nrtm3Error(Failure.BROKEN, detail, published)
        if upstream.dump_digest and published < (upstream.dump_serial or 0):
            raise Nrtm3Error(Failure.RESET, detail, published)

    def _check_same_journal(self, upstream: Upstream) -> None:
        """Ask again for the last change that we applied, and raise if it is now another one.

        The server's serials were below ours, and are no longer. Either it has caught up, or it has
        started a new journal.
        """
        resent: Update | None = None
        if upstream.last_update:
            serial = upstream.last_update[0]
            with suppress(Nrtm3Error):
                answer = changes_after(self._server, self._registry.name, serial - 1)
                resent = answer.updates[0] if answer.updates else None
            if resent and _fingerprint_of(resent) != upstream.last_update:
                raise Nrtm3Error(Failure.RESET, f"serial {serial} is now another change")
        self._registry.store_state(may_have_reset=False)
        if resent and upstream.whole_from == 0:  # the warning of a reset was a false alarm
            self._registry.store_state(whole_from=None, warning=None)

    def _apply(self, answer: Answer, our_serial: int) -> None:
        """Record an answer's updates in batches. Each commits with the serial that it reaches."""
        # An answer without updates is one empty batch, so that the contact is noted too.
        starts = range(0, max(len(answer.updates), 1), _BATCH_COUNT)
        for start in starts:
            batch = answer.updates[start : start + _BATCH_COUNT]
            is_last = start == starts[-1]
            with recording(self._registry.replicator, self._registry.name) as recorder:
                upstream = recorder.upstream
                if upstream.serial != our_serial:
                    raise OvertakenError
                recorder.record(list(_steps(recorder, batch)))
                our_serial = answer.reached if is_last else batch[-1].serial
                if our_serial != upstream.serial:
                    upstream.failures = 0
                upstream.serial, upstream.newest_serial = our_serial, answer.newest
                if batch:
                    upstream.last_update = _fingerprint_of(batch[-1])
                if is_last and not answer.error:
                    upstream.last_contact, upstream.failures = right_now(), 0
                    upstream.error = upstream.stream_warning = None

    def _recover(self, error: Nrtm3Error) -> None:
        """Load a dump if that gets us further. Raise unless all is well again."""
        registry, upstream = self._registry, self._registry.upstream()
        published = self._published_serial() if registry.settings.dump else None
        is_newer = published is not None and published > (upstream.serial or 0)
        if _is_behind_its_dump(error, upstream, published):
            if is_newer:
                self._dumps.load()
            waiting = f"its NRTM server is at {error.newest}, behind its own dump; we wait for it"
            registry.store_state(stream_warning=waiting, error=None, last_contact=right_now())
            return
        failures, is_reset = upstream.failures + 1, error.failure is Failure.RESET
        registry.store_state(
            failures=failures,
            newest_serial=error.newest or upstream.newest_serial,
            may_have_reset=is_reset or upstream.may_have_reset,
        )
        if error.failure in _NO_ACCESS:
            self._follow_dumps(error, published, is_newer)
        # One server of several may be a moment behind, so a reset has to be seen more than once.
        if error.failure is not Failure.TOO_OLD and failures < FAILURES_BEFORE_RELOAD:
            raise error
        registry.alarm(f"at serial {upstream.serial}, {error}")
        if is_reset:  # also once its new serials have caught up with ours
            self._note_possible_gap("the upstream's serials have gone back", 0)
        is_another_dump = published not in (None, upstream.dump_serial)
        if not (is_newer or (is_reset and is_another_dump)):
            raise IrrmirrorError(f"{error}; and there is no dump yet that would get us past it")
        self._dumps.load()
        self._follow()

    def _follow_dumps(self, error: Nrtm3Error, published: int | None, is_newer: bool) -> None:
        """Load a newer dump, since we have no access to NRTM. Then always raise, to report that."""
        if published is None:
            raise error
        if is_newer:
            self._dumps.load()
        if self._registry.upstream().serial == published:
            self._registry.store_state(last_dump_contact=right_now())
        way_out = (
            "ask the registry for access" if error.failure is Failure.DENIED else "open the port"
        )
        raise IrrmirrorError(
            f"{error}; meanwhile we follow its dumps. To end this, {way_out}, or remove nrtm3"
        )


class _CatchUp:
    """Fetches the changes after a dump's serial. If the server fails, there may be none."""

    def __init__(self, server: Address, source: str, serial: int) -> None:
        self.reached = self._newest = serial
        self._server, self._source = server, source
        self._updates: list[Update] = []
        self._size = 0
        self.ask_again()

    def ask_again(self) -> None:
        """Fetch more changes, until the end, a gap, an error or the size limit."""
        with suppress(Nrtm3Error):
            while self._size < MAX_CATCH_UP_BYTES:
                answer = changes_after(self._server, self._source, self.reached)
                if answer.first > self.reached + 1:
                    return
                self._updates += answer.updates
                self._size += sum(len(update.text) for update in answer.updates)
                self.reached, self._newest = answer.reached, answer.newest
                if not answer.has_more:
                    return

    def steps(self, recorder: Recorder) -> Iterator[Step]:
        return _steps(recorder, self._updates)

    def note(self, upstream: Upstream) -> None:
        upstream.serial, upstream.newest_serial = self.reached, self._newest
        upstream.last_update = _fingerprint_of(self._updates[-1]) if self._updates else None


def _steps(recorder: Recorder, updates: Sequence[Update]) -> Iterator[Step]:
    """Yield one step for each update, except those whose object we do not keep or cannot read."""
    for serial, deleting, text in updates:
        if operation := recorder.operation(text, deleting, f"serial {serial}"):
            yield Step(f"serial {serial}", [operation], serial)


def _fingerprint_of(update: Update) -> list[object]:
    """Return an update's serial and digest, by which we can recognize it later."""
    return [update.serial, digest_of((update.deleting, update.text.strip()))]


def _is_behind_its_dump(error: Nrtm3Error, upstream: Upstream, published: int | None) -> bool:
    """Return whether what looks like a reset is only an NRTM server that lags behind the dump.

    Dumps and NRTM often come from different machines. A server that is far behind has been reset.
    """
    serial, newest = upstream.serial or 0, error.newest
    if error.failure is not Failure.RESET or newest is None or serial != upstream.dump_serial:
        return False
    has_fallen = published is not None and published < serial
    return not has_fallen and serial - newest <= max(1000, serial // 1000)
