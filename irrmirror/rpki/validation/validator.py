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

Say = Callable[[str], None]  # to a person who is kept waiting


@dataclass(frozen=True)
class Validator:
    settings: RpkiSettings
    folder: Path
    state_dir: Path | None = None  # where long downloads are reported

    @property
    def output(self) -> Path:
        return self.folder / "validated.json"

    def health(self) -> Health:
        """What has been found under other TALs is void."""
        found = Health.read(self.folder)
        return found if found.tals == self._tals else Health()

    def published_at(self) -> float | None:
        with suppress(FileNotFoundError):
            return self.output.stat().st_mtime if self.health().tals else None
        return None

    def is_due(self) -> bool:
        health, pause = self.health(), self.settings.refresh_interval
        if health.error or health.has_lost_an_anchor:
            pause = min(pause, RETRY_SECONDS)
        is_lost = not (health.error or self.output.exists())
        is_recent = 0 <= time.time() - health.finished_at < pause
        return health.inputs != self._inputs() or is_lost or not is_recent

    def refresh(self, waits: bool = True, say: Say = lambda _: None) -> None:
        """If it is due. A run that fails leaves the last output as it is."""
        with self._locked(waits, say) as is_ours:
            if is_ours and self.is_due():
                say("Validating the RPKI, since no node has lately. This can take minutes.")
                inputs = self._inputs()
                try:
                    self._publish(*self._run(is_offline=False, at=None))
                except (IrrmirrorError, OSError) as error:
                    self.record_failure(error, inputs)

    def record_failure(self, error: Exception, inputs: str | None = None) -> None:
        if not (health := self.health()).tals:
            self.output.unlink(missing_ok=True)
        health.inputs, health.tals = inputs or self._inputs(), self._tals
        health.finished_at, health.error = time.time(), str(error)
        health.write(self.folder)

    def run(
        self, is_offline: bool, at: float | None, publishes: bool, say: Say
    ) -> tuple["ValidatedPayloads", Health]:
        with self._locked(True, say):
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

        settings, began, health = self.settings, time.time(), Health(self._inputs(), self._tals)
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
        schemes = tuple("https" if each == "rrdp" else each for each in settings.transports)
        choices = Choices(clock, is_offline, settings.strict, at is None, schemes)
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
            sorted(accounts.anchors, key=lambda a: a.name), list(accounts.repositories.values())
        )
        health.verified, health.stale_vrps = accounts.verified, accounts.stale_vrps
        health.finished_at = time.time()
        health.seconds = round(health.finished_at - began, 3)
        return accounts.payloads, health

    def _publish(self, payloads: "ValidatedPayloads", health: Health) -> None:
        with replacing(self.output) as file:
            payloads.write_json(text := io.TextIOWrapper(file, "utf-8"))
            text.detach()
        health.write(self.folder)

    @property
    def _tals(self) -> str:
        return fingerprint(self.settings.resolved().tals)

    def _inputs(self) -> str:
        return fingerprint(
            (self.settings.resolved(), list(map(signature, tal_files(self.settings.tals))))
        )

    @contextmanager
    def _locked(self, waits: bool, say: Say) -> Iterator[bool]:
        with (private_folder(self.folder) / "validating").open("ab") as file:
            give_to_owner(self.folder, file.fileno())
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_ours = True
            except BlockingIOError:
                if is_ours := waits:
                    say("Waiting for the validation run that is under way.")
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield is_ours


def fingerprint(value: object) -> str:
    """To store in place of settings, since a URL can hold a secret."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def _give_all_to_owner(cache: Path) -> None:
    """After a run with sudo. By descriptor, since the owner could put links in the way."""
    if os.geteuid() == 0 and (owner := cache.stat()).st_uid != 0:
        for _, folders, files, descriptor in os.fwalk(cache):
            for name in folders + files:
                os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)
