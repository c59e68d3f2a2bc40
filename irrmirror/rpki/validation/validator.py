"""One run of the relying party, and the files that it leaves for the rest of the node."""

import fcntl
import hashlib
import io
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from irrmirror.durable import give_to_owner, private_folder, replacing, signature
from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.validation.health import Health
from irrmirror.settings import RpkiSettings
from irrmirror.settings.rpki import tal_files

if TYPE_CHECKING:
    from irrmirror.rpki.validation.validated_payloads import ValidatedPayloads

RETRY_SECONDS = 60

Say = Callable[[str], None]  # shows a message to a person who is kept waiting


@dataclass(frozen=True)
class Validator:
    """Runs the relying party. Its output, its report of health and its cache are in `folder`."""

    settings: RpkiSettings
    folder: Path
    state_dir: Path | None = None  # where long downloads are reported

    @property
    def output(self) -> Path:
        """The JSON file with the payloads of the last run that was published."""
        return self.folder / "validated.json"

    def health(self) -> Health:
        """Return the report of the last run, or an empty one if that run had other TALs."""
        stored = Health.read(self.folder)
        return stored if stored.tals == self._tals_fingerprint else Health()

    def published_at(self) -> float | None:
        """Return when the output was written, or None if there is none for these TALs."""
        with suppress(FileNotFoundError):
            return self.output.stat().st_mtime if self.health().tals else None
        return None

    def is_due(self) -> bool:
        """Return whether a run is needed: time is up, the inputs differ, or the output is gone."""
        health, pause = self.health(), self.settings.refresh_interval
        if health.error or health.has_lost_an_anchor:
            pause = min(pause, RETRY_SECONDS)
        is_output_lost = not (health.error or self.output.exists())
        is_recent = 0 <= time.time() - health.finished_at < pause
        return health.inputs != self._inputs_fingerprint() or is_output_lost or not is_recent

    def refresh(self, waits: bool = True, say: Say = lambda _: None) -> None:
        """Validate and publish, if that is due. A run that fails leaves the last output as it is.

        If another run is under way, wait for it, or without `waits` do nothing.
        """
        with self._locked(waits, say) as has_lock:
            if has_lock and self.is_due():
                say("Validating the RPKI, since no node has lately. This can take minutes.")
                inputs = self._inputs_fingerprint()
                try:
                    self._publish(*self._run(is_offline=False, at=None))
                except (IrrmirrorError, OSError) as error:
                    self.record_failure(error, inputs)

    def record_failure(self, error: Exception, inputs: str | None = None) -> None:
        """Note in the report that a run has failed. An output from other TALs is deleted."""
        if not (health := self.health()).tals:
            self.output.unlink(missing_ok=True)
        health.inputs, health.tals = inputs or self._inputs_fingerprint(), self._tals_fingerprint
        health.finished_at, health.error = time.time(), str(error)
        health.write(self.folder)

    def run(
        self, is_offline: bool, at: float | None, publishes: bool, say: Say
    ) -> tuple["ValidatedPayloads", Health]:
        """Validate whether or not it is due, and return the payloads and the report.

        `at` is a time to judge by in place of the present. With `publishes`, the results replace
        the files that the node reads.
        """
        with self._locked(waits=True, say=say):
            payloads, health = self._run(is_offline, at)
            if publishes:
                self._publish(payloads, health)
        return payloads, health

    def _run(self, is_offline: bool, at: float | None) -> tuple["ValidatedPayloads", Health]:
        # Not at the top, since the node imports this module and never runs this part of it.
        from irrmirror.rpki.fetching.limits import Limits
        from irrmirror.rpki.fetching.repositories import Repositories
        from irrmirror.rpki.validation.accounting import Accounts
        from irrmirror.rpki.validation.budgets import for_a_branch
        from irrmirror.rpki.validation.pool import Pool
        from irrmirror.rpki.validation.walk import Choices, Walk

        settings, began = self.settings, time.time()
        health = Health(self._inputs_fingerprint(), self._tals_fingerprint)
        clock = time.time if at is None else lambda: at
        limits = Limits(
            seconds=settings.fetch_timeout,
            size=settings.max_repository_size,
            objects=settings.max_objects,
            object_size=settings.max_object_size,
            private_networks=tuple(settings.private_networks),
            tls_ca=settings.tls_ca,
            fallback_seconds=settings.fallback_after,
            must_verify_tls=settings.strict if settings.strict_tls is None else settings.strict_tls,
        )
        schemes = tuple(
            "https" if transport == "rrdp" else transport for transport in settings.transports
        )
        choices = Choices(clock, is_offline, settings.strict, keeps=at is None, schemes=schemes)
        workers = settings.workers or min(4, os.cpu_count() or 1)
        accounts = Accounts(clock, settings.max_depth, for_a_branch(limits, workers))
        cache = private_folder(self.folder / "cache")
        try:
            with (
                closing(Repositories(cache, limits, is_offline, self.state_dir)) as repositories,
                closing(Pool(workers)) as pool,
            ):
                Walk(choices, repositories, pool, accounts).run(settings.tals)
        finally:
            _give_all_to_owner(cache)
        health.take(
            sorted(accounts.anchors, key=lambda anchor: anchor.name),
            list(accounts.repositories.values()),
        )
        health.verified, health.stale_vrps = accounts.verified, accounts.stale_vrps
        health.finished_at = time.time()
        health.seconds = round(health.finished_at - began, 3)
        return accounts.payloads, health

    def _publish(self, payloads: "ValidatedPayloads", health: Health) -> None:
        with replacing(self.output) as file:
            text = io.TextIOWrapper(file, "utf-8")
            payloads.write_json(text)
            text.detach()
        health.write(self.folder)

    @property
    def _tals_fingerprint(self) -> str:
        return fingerprint(self.settings.resolved().tals)

    def _inputs_fingerprint(self) -> str:
        """Return a digest that changes when the settings or the TAL files do."""
        return fingerprint(
            (self.settings.resolved(), list(map(signature, tal_files(self.settings.tals))))
        )

    @contextmanager
    def _locked(self, waits: bool, say: Say) -> Iterator[bool]:
        """Take the lock that allows one run at a time, and yield whether we have it."""
        with (private_folder(self.folder) / "validating").open("ab") as file:
            give_to_owner(self.folder, file.fileno())
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                has_lock = True
            except BlockingIOError:
                has_lock = waits
                if waits:
                    say("Waiting for the validation run that is under way.")
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield has_lock


def fingerprint(value: object) -> str:
    """Return a digest to store in place of settings, since a URL can hold a secret."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def _give_all_to_owner(cache: Path) -> None:
    """After a run as root, give all files in the cache to the owner of its folder.

    This goes by descriptor, since the owner could put links in the way.
    """
    if os.geteuid() == 0 and (owner := cache.stat()).st_uid != 0:
        for _, folders, files, descriptor in os.fwalk(cache):
            for name in folders + files:
                os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)
