"""Keeps the payloads in the state folder current. On a fault, the last good inputs go on serving
until their payloads expire. It blocks."""

import fcntl
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irrmirror.download.downloader import Downloader
from irrmirror.download.rules import Rules, shown
from irrmirror.durable import give_to_owner, private_folder, replacing, signature
from irrmirror.errors import IrrmirrorError
from irrmirror.rpki import slurm
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.exports import MAX_EXPORT_BYTES, ExportError, read_export
from irrmirror.rpki.roas import NO_ROAS, Roas
from irrmirror.rpki.status import Status
from irrmirror.rpki.validation.validator import Say, Validator, fingerprint
from irrmirror.settings import RpkiSettings, Settings

MAX_FETCH_SECONDS = 600  # nothing is seen to expire meanwhile
RETRY_SECONDS = 30  # after a failure, and between one wave of expiries and the next


@dataclass(frozen=True)
class Refresher:
    settings: RpkiSettings
    folder: Path

    @classmethod
    def of(cls, settings: Settings) -> "Refresher | None":
        return cls(settings.rpki, settings.node.state_dir / "rpki") if settings.rpki else None

    @property
    def validator(self) -> Validator | None:
        """With TALs, the export is one that it writes."""
        return (
            Validator(self.settings, self.folder, self.folder.parent)
            if self.settings.tals
            else None
        )

    @property
    def _location(self) -> str:
        return str(self.validator.output if self.validator else self.settings.vrps)

    @property
    def _origin(self) -> str:
        settings = self.settings.resolved()
        return fingerprint((settings.vrps, settings.tals))

    def report(self) -> dict[str, Any]:
        health = self.validator.health() if self.validator else None
        return Status.read(self.folder).as_json(self.settings.max_age, time.time(), health)

    @property
    def has_had_payloads(self) -> bool:
        return Status.read(self.folder).built_at is not None

    def stored(self) -> Roas | None:
        """None until there have been payloads; none at all once they have expired."""
        if Status.read(self.folder).is_overdue(time.time()):
            return NO_ROAS
        with suppress(FileNotFoundError), (self.folder / "payloads").open("rb") as file:
            if (roas := Roas.read(file)) is None:
                (self.folder / "payloads").unlink()
            return roas
        return None

    def current(self, say: Say = lambda _: None) -> Roas | None:
        """For a command, which does the work itself if no node has."""
        if self.validator:
            self.validator.refresh(not (self._is_stored or self.validator.published_at()), say)
        self.refresh()
        if roas := self.stored():
            return roas
        self.refresh()  # it may have been damaged
        return self.stored()

    def is_in_date(self, status: Status, now: float) -> bool:
        """Whether what is stored can serve while a fetch is under way."""
        return status.inputs == self._inputs() and (status.next_expiry or 0) > now

    def is_due(self, status: Status, now: float) -> bool:
        return (
            self._is_fetch_due(status, now)
            or bool(status.built_at and not status.error and not self._is_stored)
            or max(status.next_expiry or math.inf, self._earliest_rebuild(status)) <= now
        )

    def _is_fetch_due(self, status: Status, now: float) -> bool:
        pause = self.settings.refresh_interval
        if status.error:
            pause = min(pause, RETRY_SECONDS)
        return status.inputs != self._inputs() or not 0 <= now - status.fetched_at < pause

    def refresh(self) -> None:
        with self._locked():
            status, now = Status.read(self.folder), time.time()
            if not self.is_due(status, now):
                return
            steps = [self._build_from_last_good]
            if self._is_fetch_due(status, now):
                status.inputs, status.fetched_at, status.error = self._inputs(), now, None
                steps[:0] = self._read_slurm, self._read_export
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
        """A large table takes seconds to build, and its payloads expire one after another."""
        return status.checked_at + min(RETRY_SECONDS, 1 + status.vrps / 20_000)

    def _inputs(self) -> str:
        paths = [Path(self._location)] * ("://" not in self._location)
        paths += [self.folder / "health.json"] * bool(self.validator)  # it is written last
        return fingerprint(
            (self.settings.resolved(), list(map(signature, paths + self.settings.slurm)))
        )

    def _read_slurm(self, status: Status) -> None:
        slurm.parse_all(texts := slurm.read_texts(self.settings.slurm))
        status.slurm = texts

    def _read_export(self, status: Status) -> None:
        location, incoming = self._location, self.folder / "incoming"
        if self.validator:
            # Until it has an output, and no leftover from before another origin had its turn.
            since = 0.0
            if status.read_at and status.origin != self._origin:
                since = status.read_at - self.settings.refresh_interval
            if (self.validator.published_at() or 0) <= since:
                return
        try:
            with incoming.open("wb") as file:
                give_to_owner(self.folder, file.fileno())
                with Downloader(Rules(seconds=MAX_FETCH_SECONDS)) as downloader:
                    digest = downloader.save(location, file, MAX_EXPORT_BYTES).digest
            if status.slurm is None:
                return
            if digest != status.digest or not (self.folder / "export").exists():
                self._build(status, incoming, digest, time.time())
                incoming.replace(self.folder / "export")
            elif status.generated_at is None and status.expired:
                status.basis = None  # payloads without any date are alive again
            status.origin, status.digest, status.read_at = self._origin, digest, time.time()
        except ExportError as error:
            raise ExportError(f"{shown(location)} is refused: {error}") from None
        finally:
            incoming.unlink(missing_ok=True)

    def _build_from_last_good(self, status: Status) -> None:
        if status.digest and status.read_at:
            is_outdated = status.basis != self._basis(status, status.digest) or not self._is_stored
            if is_outdated or (status.next_expiry or math.inf) <= time.time():
                self._build(status, self.folder / "export", status.digest, status.read_at)

    def _basis(self, status: Status, digest: str) -> str:
        return fingerprint((digest, status.slurm, self.settings.max_age))

    def _build(self, status: Status, path: Path, digest: str, read_at: float) -> None:
        found, roas = Collection(time.time()), NO_ROAS
        generated_at = read_export(path, found, read_at, self.settings.max_age)
        # From our own validator nothing means nothing, unless it is only taking over.
        is_believed = self.validator and (status.origin == self._origin or not status.vrps)
        if not (found.has_vrps or is_believed):
            if not found.expired:
                raise ExportError(": ".join(["it holds no usable VRP", *found.reasons[:1]]))
            if status.vrps and digest != status.digest:
                raise ExportError("all its VRPs have expired")
        if found.has_vrps:  # assertions alone would pass for the whole RPKI
            slurm.apply(slurm.parse_all(status.slurm or {}), found)
            roas = found.finished()
        with replacing(self.folder / "payloads") as file:
            roas.write(file)
        payloads = roas.payloads
        status.basis, status.built_at = self._basis(status, digest), found.now
        status.generated_at = generated_at
        status.next_expiry = found.next_expiry if payloads.vrps else None
        status.vrps = payloads.vrps
        status.router_keys, status.aspas = len(payloads.router_keys), len(payloads.aspas)
        status.expired, status.dropped, status.reasons = found.expired, found.dropped, found.reasons

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with (private_folder(self.folder) / "lock").open("ab") as file:
            give_to_owner(self.folder, file.fileno())
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
