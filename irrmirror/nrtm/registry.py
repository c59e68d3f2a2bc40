"""One ordinary source: its stored state, and its dump."""

import logging
import threading
from dataclasses import dataclass, replace
from pathlib import Path

from irrmirror.download.downloader import Downloader
from irrmirror.download.progress import Progress
from irrmirror.download.rules import DownloadError, shown
from irrmirror.errors import IrrmirrorError, quoted
from irrmirror.intake.dumps import LargeDeletionError, Loaded, load_dump
from irrmirror.intake.files import Unpacked, scratch_folder, unpack
from irrmirror.intake.loading import Watcher
from irrmirror.intake.recording import recording
from irrmirror.replication.replicator import Replicator
from irrmirror.replication.upstream import Upstream
from irrmirror.settings import SourceSettings
from irrmirror.store import alarms, sources
from irrmirror.textfile import unmarked

logger = logging.getLogger(__name__)

# A load takes several processes and much of the database's attention.
ONE_LOAD_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, slots=True)
class Registry:
    replicator: Replicator
    name: str
    state_dir: Path
    watcher: Watcher

    @property
    def settings(self) -> SourceSettings:
        return self.replicator.sources[self.name].settings

    def downloader(self) -> Downloader:
        return Downloader(progress=Progress(self.state_dir, self.name))

    def upstream(self) -> Upstream:
        with self.replicator.database.writing() as connection:
            return Upstream.read(connection, self.replicator.ids[self.name])

    def note(self, **changes: object) -> None:
        with recording(self.replicator, self.name) as recorder:
            recorder.upstream = replace(recorder.upstream, **changes)  # type: ignore[arg-type]

    def alarm(self, message: str) -> None:
        with self.replicator.database.writing() as connection:
            state = sources.read(connection, self.name)
            if alarms.raise_alarm(connection, state.id, state.sequence, "upstream", message):
                logger.error("alarm: %s: %s", self.name, message)

    def has_other_settings(self, upstream: Upstream) -> bool:
        """Whether classes or files have been added or taken away since the last load."""
        files = len(upstream.dump_digest.split()) - 1 if upstream.dump_digest else None
        is_alike = upstream.classes == self.settings.keep_classes
        return not is_alike or files not in (None, len(self.settings.dump))

    def published_serial(self) -> int | None:
        if self.settings.serial is None:
            return None
        with self.downloader() as downloader:
            text = unmarked(downloader.read(self.settings.serial, 4096)).strip()
        if not text.isdigit() or len(text) > 18:
            raise DownloadError(
                f"{shown(self.settings.serial)} holds {quoted(text, 30)}, not a serial"
            )
        return int(text)

    def reload(self, force: bool = False, unless_digest: str | None = None) -> Loaded | None:
        """None if the dump is the one with that digest."""
        if not self.settings.dump:
            raise IrrmirrorError(f"sources.{self.name} has no dump to load from")
        # The serial first: if the dump is replaced in between, some changes merely come twice.
        serial = self.published_serial()
        with scratch_folder(self.state_dir) as scratch:
            downloads, digests = {}, []
            for number, location in enumerate(self.settings.dump):
                self.watcher.stage(
                    f"{self.name}: fetching {number + 1} of {len(self.settings.dump)}"
                )
                with (scratch / str(number)).open("wb") as file, self.downloader() as downloader:
                    digests.append(downloader.save(location, file).digest)
                downloads[scratch / str(number)] = shown(location)
            digest = " ".join([str(serial), *digests])
            if digest == unless_digest:
                return None
            with ONE_LOAD_AT_A_TIME:
                files = [unpack(path, scratch, name) for path, name in downloads.items()]
                with recording(self.replicator, self.name) as recorder:
                    _check_end_mark(recorder.upstream, files, force)
                    loaded = load_dump(recorder, files, serial, self.watcher, force)
                    recorder.upstream.dump_digest = digest
        return loaded


def _check_end_mark(upstream: Upstream, files: list[Unpacked], force: bool) -> None:
    """Gzip has an end of its own. A plain file has one only if its registry always writes it."""
    was_marked = upstream.has_end_mark
    upstream.has_end_mark = all(file.ends_with_eof() for file in files)
    is_plain = all(len(file.forms) == 1 for file in files)
    if was_marked and is_plain and not (force or upstream.has_end_mark):
        raise LargeDeletionError(
            "the dump seems cut off: unlike the last it does not end in '# eof', so nothing is "
            "changed; if it is whole, load it with --force"
        )
