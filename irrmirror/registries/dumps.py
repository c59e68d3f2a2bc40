"""Fetches a registry's dump when it has changed, and loads it unless that would be a step back."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

from irrmirror.download.downloader import Saved
from irrmirror.download.response import Validators
from irrmirror.download.rules import DownloadError, shown
from irrmirror.errors import IrrmirrorError, TemporaryError
from irrmirror.intake.dumps import Loaded, NeedsForceError, load_dump
from irrmirror.intake.files import Unpacked, scratch_folder, unpack
from irrmirror.intake.recorder import Recorder, Step, recording
from irrmirror.registries.registry import ONE_LOAD_AT_A_TIME, Registry, StillRefusedError, digest_of
from irrmirror.rpsl.times import parse_moment
from irrmirror.sources.upstream import Upstream

SETTLING_SECONDS, SETTLING_POLLS = 3600, 64
_WAITS_FOR_A_LATE_DUMP = 5
# The polls after a load at which we check the dump again. Without validators, each check
# downloads the whole dump, so there are fewer.
_CHEAP_RECHECK_POLLS = (1, 2, 4, 8, 16, 32, 64)
_COSTLY_RECHECK_POLLS = (1, 4, 16, 64)


class CatchUp(Protocol):
    """The changes that have followed a dump."""

    reached: int  # the serial up to which it has them

    def ask_again(self) -> None:
        """Fetch the changes after `reached`."""

    def steps(self, recorder: Recorder) -> Iterator[Step]:
        """Yield the changes, ready to be recorded."""

    def note(self, upstream: Upstream) -> None:
        """Write the serial that the changes reach into `upstream`."""


class _NotYetError(IrrmirrorError):
    """A dump is refused for now. The same dump may be accepted later."""


class Dumps:
    """Fetches and loads the dumps of one registry.

    `catch_up` takes a dump's serial and fetches the changes after it, which are loaded with the
    dump.
    """

    def __init__(
        self, registry: Registry, catch_up: Callable[[int], CatchUp] | None = None
    ) -> None:
        self._registry = registry
        self._catch_up = catch_up

    def have_other_settings(self, upstream: Upstream) -> bool:
        """Return whether the classes to keep or the dump's files have changed since the load."""
        return (
            upstream.classes != self._registry.settings.keep_classes
            or self._has_other_locations(upstream)
        )

    def _has_other_locations(self, upstream: Upstream) -> bool:
        locations = self._registry.settings.dump
        if upstream.dump_locations:
            return upstream.dump_locations != digest_of(locations)
        return bool(upstream.dump_digest) and len(_digests(upstream)) != len(locations)

    def reload(self, force: bool) -> Loaded | None:
        """Fetch and load the dump now, because the operator has asked for it."""
        if not self._registry.settings.dump:
            raise IrrmirrorError(f"sources.{self._registry.name} has no dump to load from")
        return self._fetch_and_load(self._registry.published_serial(), [], force)

    def load(self, if_changed: bool = False) -> Loaded | None:
        """Fetch and load the dump, or return None if `if_changed` is set and it has not changed.

        A dump that keeps failing is asked for less and less often.
        """
        # The serial first: if the dump is replaced in between, some changes merely come twice.
        serial = self._registry.published_serial()
        with self._registry.backing_off(serial):
            upstream = self._registry.upstream()
            since = upstream.refused_validators
            # "Not modified" would also be the answer of a stale copy, whose serial is lower.
            has_gone_back = serial is not None and serial < (upstream.dump_serial or 0)
            if not since and if_changed and not has_gone_back:
                since = upstream.dump_validators
            return self._fetch_and_load(serial, since, force=False, if_changed=if_changed)

    def recheck(self) -> None:
        """Check at a few later polls whether the loaded dump has changed under the same serial.

        A registry may publish the new serial before the new dump.
        """
        registry, upstream = self._registry, self._registry.upstream()
        if upstream.is_settled or upstream.loaded_at is None:
            return
        polls = upstream.polls_since_load + 1
        is_cheap = all(upstream.dump_validators)
        recheck_polls = _CHEAP_RECHECK_POLLS if is_cheap else _COSTLY_RECHECK_POLLS
        if polls in recheck_polls:
            try:
                has_moved_on = registry.published_serial() != upstream.dump_serial
                if not has_moved_on and self.load(if_changed=True):
                    return
            except DownloadError:  # no reason to think that it has changed
                registry.store_state(load_error=None, polls_since_load=polls % SETTLING_POLLS)
                return
            is_old = time.time() - upstream.loaded_at > SETTLING_SECONDS
            registry.store_state(is_settled=has_moved_on or is_old or polls == SETTLING_POLLS)
        registry.store_state(polls_since_load=polls)

    def _fetch_and_load(
        self, serial: int | None, since: Sequence[Validators], force: bool, if_changed: bool = False
    ) -> Loaded | None:
        registry = self._registry
        with scratch_folder(registry.state_dir) as scratch:
            saved, upstream = self._fetch(scratch, since), registry.upstream()
            if saved is None and upstream.refused_validators:
                raise StillRefusedError(upstream.load_error)
            if saved is None or (if_changed and _is_loaded(saved, upstream)):
                self._note_unchanged(serial, saved)
                return None
            try:
                if self._catch_up and not force:
                    _check_is_not_late(serial, saved, upstream)
                return self._load(scratch, serial, saved, force)
            except (_NotYetError, TemporaryError):
                registry.store_state(refused_validators=[])
                raise
            except IrrmirrorError:
                validators = [file.validators for file in saved]
                registry.store_state(refused_validators=validators if all(validators) else [])
                raise

    def _fetch(self, scratch: Path, since: Sequence[Validators]) -> list[Saved] | None:
        """Download all files into `scratch`, or return None if none has changed."""
        registry, locations = self._registry, self._registry.settings.dump
        saved: dict[int, Saved] = {}
        with registry.downloader() as downloader:

            def fetch(number: int, validators: Validators) -> None:
                registry.watcher.stage(
                    f"{registry.name}: fetching {number + 1} of {len(locations)}"
                )
                with (scratch / str(number)).open("wb") as file:
                    if result := downloader.save_if_changed(locations[number], file, validators):
                        saved[number] = result

            if len(since) == len(locations):
                for number, validators in enumerate(since):
                    fetch(number, validators)
                if not saved:
                    return None
            for number in range(len(locations)):
                if number not in saved:
                    fetch(number, {})
        return [saved[number] for number in range(len(locations))]

    def _note_unchanged(self, serial: int | None, saved: list[Saved] | None) -> None:
        with recording(self._registry.replicator, self._registry.name) as recorder:
            upstream = recorder.upstream
            upstream.forget_failed_load()
            if saved:
                upstream.dump_validators = [file.validators for file in saved]
            if serial != upstream.dump_serial and not self._catch_up:
                upstream.serial = upstream.newest_serial = upstream.dump_serial = serial
                _start_rechecking(upstream)

    def _load(self, scratch: Path, serial: int | None, saved: list[Saved], force: bool) -> Loaded:
        """Unpack the downloaded files, check them, and record them in one database transaction."""
        registry, locations = self._registry, self._registry.settings.dump
        modified = max((file.modified for file in saved if file.modified), default=None)
        files = [
            unpack(scratch / str(number), scratch, shown(location))
            for number, location in enumerate(locations)
        ]
        later = self._catch_up(serial) if self._catch_up and serial is not None else None
        with ONE_LOAD_AT_A_TIME, recording(registry.replicator, registry.name) as recorder:
            upstream = recorder.upstream
            if later and later.reached < (upstream.serial or 0):  # a running node has moved on
                later.ask_again()
            if not (force or self._has_other_locations(upstream)):
                reached = later.reached if later else serial
                _check_is_no_step_back(upstream, serial, reached, modified)
                if all("://" in location for location in locations):
                    _check_is_no_stale_copy(upstream, serial, modified)
            _check_end_mark(upstream, files, force)

            def later_steps() -> Iterable[Step]:
                return later.steps(recorder) if later else ()

            loaded = load_dump(recorder, files, serial, registry.watcher, force, later_steps)
            upstream.dump_digest = " ".join([str(serial), *(file.digest for file in saved)])
            upstream.dump_locations, upstream.dump_modified = digest_of(locations), modified
            upstream.dump_validators = [file.validators for file in saved]
            _start_rechecking(upstream)
            if later:
                later.note(upstream)
        return loaded


def _digests(upstream: Upstream) -> list[str]:
    """Return the digests of the files loaded last. In `dump_digest` they follow the serial."""
    return (upstream.dump_digest or "").split()[1:]


def _is_loaded(saved: list[Saved], upstream: Upstream) -> bool:
    return [file.digest for file in saved] == _digests(upstream)


def _start_rechecking(upstream: Upstream) -> None:
    upstream.loaded_at, upstream.polls_since_load, upstream.is_settled = time.time(), 0, False


def _check_is_not_late(serial: int | None, saved: list[Saved], upstream: Upstream) -> None:
    """Raise if the serial is new and the dump is still the one that we loaded last.

    Loading it under the new serial would undo all that NRTM has brought since.
    """
    is_the_old_one = _is_loaded(saved, upstream) and serial != upstream.dump_serial
    has_gone_on = upstream.serial != upstream.dump_serial
    if is_the_old_one and has_gone_on and upstream.load_failures < _WAITS_FOR_A_LATE_DUMP:
        raise _NotYetError(f"its serial is now {serial}, and its dump has not changed yet")


def _check_is_no_step_back(
    upstream: Upstream, serial: int | None, reached: int | None, modified: float | None
) -> None:
    """Raise if the dump, with the changes after it, would take us back to a lower serial.

    A lower serial is right only if the registry has started over, and the dump was made after that.
    """
    ours, last = upstream.serial, upstream.dump_serial
    if ours is None or serial is None or "loaded_session" in upstream.nrtm4:
        return
    if (reached or 0) >= ours:
        return
    made_after: float | None = None
    if last is not None and serial < last:
        made_after = upstream.dump_modified or 0
    elif upstream.may_have_reset and serial != last:
        made_after = parse_moment(upstream.last_change).timestamp() if upstream.last_change else 0
    if made_after is None or (modified is not None and modified < int(made_after)):
        raise _NotYetError(
            NeedsForceError(f"the dump would take us back from serial {ours} to {reached}")
        )


def _check_is_no_stale_copy(upstream: Upstream, serial: int | None, modified: float | None) -> None:
    """Raise if the dump's file is older than the one that we have, though its serial is not.

    Behind one host name, one machine may have the new serial while another has an old dump.
    """
    if modified is None or upstream.dump_modified is None or upstream.loaded_at is None:
        return
    says_it_is_older = serial is not None and serial < (upstream.dump_serial or 0)
    if not says_it_is_older and modified < int(min(upstream.dump_modified, upstream.loaded_at)):
        raise _NotYetError(NeedsForceError("the dump's file is older than the one that we have"))


def _check_end_mark(upstream: Upstream, files: list[Unpacked], force: bool) -> None:
    """Raise if a plain dump lacks the `# eof` that the last one had. Note whether this one has it.

    Gzip shows by itself whether it is cut off. A plain file shows it only if its registry always
    writes that mark.
    """
    was_marked = upstream.has_end_mark
    upstream.has_end_mark = all(file.ends_with_eof() for file in files)
    is_plain = all(len(file.forms) == 1 for file in files)
    if was_marked and is_plain and not (force or upstream.has_end_mark):
        raise NeedsForceError("the dump seems cut off: unlike the last it does not end in '# eof'")
