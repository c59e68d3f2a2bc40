"""Keeps the payloads in the state folder current. It blocks.

On a fault, the last good inputs go on serving until their payloads expire.
"""

import fcntl
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from irrmirror.download.progress import Progress
from irrmirror.download.rules import shown
from irrmirror.durable import give_to_owner, private_folder, replacing, signature
from irrmirror.errors import IrrmirrorError
from irrmirror.reports.rpki import RpkiStatus
from irrmirror.rpki import slurm, upstreams
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.exports import ExportError, read_export
from irrmirror.rpki.origin_validation import NO_ROAS, Roas
from irrmirror.rpki.status import STALE_SHARE, Status
from irrmirror.rpki.validation.validator import Say, Validator, fingerprint
from irrmirror.settings import PSEUDO_SOURCE, RpkiSettings, Settings

RETRY_SECONDS = 30  # after a failure, and between one wave of expiries and the next

_READING_RULES = 2  # raise it when a file may give other payloads, to have them built again


@dataclass(frozen=True)
class Refresher:
    """Fetches a validator's export, applies local exceptions, and stores the sorted payloads."""

    settings: RpkiSettings
    folder: Path

    @classmethod
    def of(cls, settings: Settings) -> "Refresher | None":
        return cls(settings.rpki, settings.node.state_dir / "rpki") if settings.rpki else None

    @property
    def validator(self) -> Validator | None:
        """Our own validator, if there are TALs. The export is then the one that it writes."""
        return (
            Validator(self.settings, self.folder, self.folder.parent)
            if self.settings.tals
            else None
        )

    @property
    def _locations(self) -> list[str]:
        return [str(self.validator.output)] if self.validator else self.settings.vrps

    @property
    def _origin(self) -> str:
        settings = self.settings.resolved()
        return fingerprint((settings.vrps or None, settings.tals))

    def report(self) -> RpkiStatus:
        health = self.validator.health() if self.validator else None
        return Status.read(self.folder).report(self.settings.max_age, time.time(), health)

    @property
    def has_had_payloads(self) -> bool:
        return Status.read(self.folder).built_at is not None

    def stored(self) -> Roas | None:
        """Return the stored payloads: None until there are any, and empty once they are overdue."""
        if Status.read(self.folder).is_overdue(time.time()):
            return NO_ROAS
        with suppress(FileNotFoundError), (self.folder / "payloads").open("rb") as file:
            if (roas := Roas.read(file)) is None:
                (self.folder / "payloads").unlink()
            return roas
        return None

    def current(self, say: Say = lambda _: None) -> Roas | None:
        """Return the payloads for a command, which refreshes them itself if no node has."""
        if self.validator:
            self.validator.refresh(not (self._is_stored or self.validator.published_at()), say)
        self.refresh()
        if roas := self.stored():
            return roas
        self.refresh()  # it may have been damaged
        return self.stored()

    def is_stored_current(self, status: Status, now: float) -> bool:
        """Whether what is stored can serve as it is, while a fetch is under way."""
        is_alike = status.basis == self._basis(status, status.digest or "")
        return is_alike and self._is_stored and (status.next_expiry or math.inf) > now

    def rebuild(self) -> None:
        """Take out what has expired, and fetch nothing."""
        with self._locked():
            self._build_from_last_good(status := Status.read(self.folder))
            status.write(self.folder)

    def await_news(self, seconds: float) -> bool:
        """Wait for the cache that the payloads come from to change. Return True if it has not."""
        status = Status.read(self.folder)
        caches = {fingerprint(url): url for url in self._locations if upstreams.is_cache(url)}
        location = caches.get(status.location or "")
        if location is None or self.is_due(status, time.time()):
            return False
        try:
            has_news = upstreams.cache_has_news(location, status.validators, seconds)
        except IrrmirrorError:
            if status.error and not status.fallback:  # it is known, and is retried in its time
                return False
            has_news = True  # a fetch will go down the list
        if has_news:
            (self.folder / "news").touch()
        return not has_news

    def is_due(self, status: Status, now: float) -> bool:
        """Whether it is time to fetch again, or to take out payloads that have expired."""
        return (
            self._is_fetch_due(status, now)
            or bool(status.built_at and not status.error and not self._is_stored)
            or max(status.next_expiry or math.inf, self._earliest_rebuild(status)) <= now
        )

    def _is_fetch_due(self, status: Status, now: float) -> bool:
        pause = self.settings.refresh_interval
        if status.error and not status.fallback:
            pause = min(pause, RETRY_SECONDS)
        return status.inputs != self._inputs() or not 0 <= now - status.fetched_at < pause

    def refresh(self) -> None:
        """Fetch and build whatever is due. A fault is noted in the status, and not raised."""
        with self._locked():
            status, now = Status.read(self.folder), time.time()
            if not self.is_due(status, now):
                return
            steps = [self._build_from_last_good]
            if self._is_fetch_due(status, now):
                status.inputs, status.fetched_at, status.error = self._inputs(), now, None
                steps[:0] = self._read_slurm, self._read_first_good
            for step in steps:
                try:
                    step(status)
                except (IrrmirrorError, OSError) as error:
                    status.error = status.error or str(error)
            status.checked_at = time.time()
            status.write(self.folder)

    @property
    def _is_stored(self) -> bool:
        return (self.folder / "payloads").exists()

    @staticmethod
    def _earliest_rebuild(status: Status) -> float:
        """Space out the builds: a large table takes seconds, and its payloads expire one by one."""
        return status.checked_at + min(RETRY_SECONDS, 1 + status.vrps / 20_000)

    def _inputs(self) -> str:
        paths = [Path(location) for location in self._locations if "://" not in location]
        paths.append(self.folder / ("health.json" if self.validator else "news"))
        return fingerprint(
            (self.settings.resolved(), list(map(signature, paths + self.settings.slurm)))
        )

    def _read_slurm(self, status: Status) -> None:
        slurm.parse_all(texts := slurm.read_texts(self.settings.slurm))
        status.slurm = texts

    def _read_first_good(self, status: Status) -> None:
        """Go down the list until one has current payloads. The last may be stale."""
        errors, status.fallback = [], None
        for location in self._locations:
            try:
                self._read_export(status, location, may_be_stale=location == self._locations[-1])
            except IrrmirrorError as error:
                errors.append(str(error))
            else:
                status.fallback = shown(location) if errors else None
                break
        if errors:
            raise IrrmirrorError("; ".join(errors))

    def _has_validator_output(self, status: Status, validator: Validator) -> bool:
        """Whether it has published, and not merely before another origin had its turn."""
        since = 0.0
        if status.read_at and status.origin != self._origin:
            since = status.read_at - self.settings.refresh_interval
        return (validator.published_at() or 0) > since

    def _read_export(self, status: Status, location: str, may_be_stale: bool) -> None:
        """Fetch one export and build from it. The status changes only if all goes well."""
        incoming, export = self.folder / "incoming", self.folder / "export"
        if self.validator and not self._has_validator_output(status, self.validator):
            return
        is_known = status.location == fingerprint(location) and export.exists()
        try:
            with incoming.open("wb") as file:
                give_to_owner(self.folder, file.fileno())
                progress = Progress(self.folder.parent, PSEUDO_SOURCE)
                fetched = upstreams.fetch(
                    location, file, status.validators if is_known else {}, progress
                )
            if status.slurm is None:
                return
            new = replace(status, read_at=time.time(), location=fingerprint(location))
            if fetched:
                new.validators, new.lifetime = fetched.validators, fetched.lifetime
                new.modified_at = fetched.modified and min(fetched.modified, time.time())
            if fetched and (fetched.digest != status.digest or not export.exists()):
                not_before = status.generated_at if is_known and "://" in location else None
                self._build(new, incoming, fetched.digest, may_be_stale, not_before)
                incoming.replace(export)
                new.digest = fetched.digest
            elif new.expired and new.dated != status.dated:
                new.basis = None  # payloads without a date of their own are alive again
            elif not may_be_stale:
                self._refuse_if_stale(new.dated, new.expired, new.vrps)
            vars(status).update(vars(new), origin=self._origin)
        except ExportError as error:
            raise ExportError(f"{shown(location)} is refused: {error}") from None
        finally:
            incoming.unlink(missing_ok=True)

    def _refuse_if_stale(self, dated: float | None, expired: int, vrps: int) -> None:
        if time.time() - (dated or 0) > self.settings.max_age or expired > STALE_SHARE * vrps:
            raise ExportError("it is stale")

    def _build_from_last_good(self, status: Status) -> None:
        if status.digest and status.read_at and not self.is_stored_current(status, time.time()):
            self._build(status, self.folder / "export", status.digest)

    def _basis(self, status: Status, digest: str) -> str:
        return fingerprint((digest, status.slurm, self._lifetime(status), _READING_RULES))

    def _lifetime(self, status: Status) -> float:
        return min(self.settings.max_age, status.lifetime or math.inf)

    def _build(
        self,
        status: Status,
        path: Path,
        digest: str,
        may_be_stale: bool = True,
        not_before: float | None = None,
    ) -> None:
        """Read an export, refuse it if it is unfit, and store its payloads."""
        collected, roas = Collection(time.time()), NO_ROAS
        dated = status.modified_at or status.read_at or collected.now
        generated_at = read_export(path, collected, dated, self._lifetime(status))
        # One that is stale outright is taken, so that its age raises the alarm.
        if generated_at and collected.now - self.settings.max_age < generated_at < min(
            not_before or 0, collected.now
        ):
            raise ExportError("it is older than the last one from there")
        if not may_be_stale:
            count = sum(map(len, collected.vrps.values()))
            self._refuse_if_stale(generated_at or dated, collected.expired, count)
        # From our own validator nothing means nothing, unless it is only taking over.
        is_believed = self.validator and (status.origin == self._origin or not status.vrps)
        if not (collected.has_vrps or is_believed):
            if not collected.expired:
                raise ExportError(": ".join(["it holds no usable VRP", *collected.reasons[:1]]))
            if status.vrps and digest != status.digest:
                raise ExportError("all its VRPs have expired")
        if collected.has_vrps:  # assertions alone would pass for the whole RPKI
            slurm.apply(slurm.parse_all(status.slurm or {}), collected)
            roas = collected.finished()
        with replacing(self.folder / "payloads") as file:
            roas.write(file)
        payloads = roas.payloads
        status.basis, status.built_at = self._basis(status, digest), collected.now
        status.generated_at = generated_at
        status.next_expiry = collected.next_expiry if payloads.vrps else None
        status.vrps = payloads.vrps
        status.router_keys, status.aspas = len(payloads.router_keys), len(payloads.aspas)
        status.expired, status.dropped, status.reasons = (
            collected.expired,
            collected.dropped,
            collected.reasons,
        )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with (private_folder(self.folder) / "lock").open("ab") as file:
            give_to_owner(self.folder, file.fileno())
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
