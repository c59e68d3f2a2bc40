"""The last good state of each CA's publication point: its files, and what was found in them.

A finding says nothing of the time, so that it holds for as long as the file and its issuer do.
Each point is one file of sections. The first is a line of JSON, then the manifest, then the files
in the order of the findings. A large point gets a further section for each change, with only the
findings and files that are new, and the names of those that have gone.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror import __version__
from irrmirror.rpki.fetching.copies import Place
from irrmirror.rpki.objects.extensions import Publication
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.uris import split

RULES = 2  # raise it when a check changes, to have everything verified again

_DAY = 86400
_REWRITTEN_BELOW_BYTES = 64 << 10
_UNUSED_SECONDS = 8 * _DAY  # since a file's date, which `sweep` renews once a day while it is used


class Finding(NamedTuple):
    """The result of verifying one file on a manifest.

    A valid file has a `kind`, and an invalid one a `refusal`. A file that is not verified by
    itself, such as the CRL, has neither. `serial` and the dates are those of its certificate.
    """

    name: str
    digest: str
    size: int
    kind: str = ""  # of its products: ca, vrp, key, aspa or contact
    products: Any = ()
    serial: int = 0
    not_before: int = 0
    not_after: int = 0
    refusal: str | None = None
    warnings: Any = ()
    is_revoked: bool = False


class Point(NamedTuple):
    """A verified publication point: its manifest, and a finding for each file on it."""

    basis: str  # see `basis_of`
    repository: str  # that it has come from
    uri: str  # of the manifest, as are the next four
    digest: str
    size: int
    number: int
    this_update: int
    valid_from: int  # of the manifest, its certificate and the CRL together
    expires: int
    crl: str
    warnings: list[str]
    findings: list[Finding]

    @property
    def contact(self) -> str | None:
        """Whom to tell of a problem, from the first Ghostbusters record that is not revoked."""
        contacts = (
            finding.products[0]
            for finding in self.findings
            if finding.kind == "contact" and not finding.is_revoked
        )
        return next(contacts, None)


def basis_of(issuer: Issuer, is_strict: bool) -> str:
    """Return a digest of all that a finding depends on, except the file and the issuer's key.

    When it changes, the stored findings no longer hold.
    """
    parts = RULES, __version__, is_strict, issuer.subject, issuer.resources
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


class _StoredPoint(NamedTuple):
    """A point as it is read from its cache file, with the offsets of its files in there."""

    point: Point
    offsets: dict[str, int]  # by the names of the files; the manifest is under ""
    end: int  # of the last whole section


class PointCache(NamedTuple):
    """The file in which one CA's publication point is kept.

    It is named after the CA's key and folder. Anyone can certify that key, but only the key's
    holder can fill the file.
    """

    path: str

    @classmethod
    def of(cls, folder: Path, issuer: Issuer, where: Publication) -> "PointCache":
        """Return the cache file, within `folder`, of the CA that publishes at `where`."""
        return cls(f"{folder}/{hashlib.sha256(issuer.key + where.folder.encode()).hexdigest()}")

    def read(self) -> Point | None:
        """Return the last good point, or None if there is none."""
        stored = self._load()
        return stored.point if stored else None

    def places(self, point: Point) -> dict[str, Place]:
        """Return where the manifest and each file of a point are in the cache file, by name."""
        stored = self._load()
        offsets = stored.offsets if stored else {}
        places = {
            finding.name: Place(
                self.path, offsets.get(finding.name, 0), finding.size, finding.digest
            )
            for finding in point.findings
        }
        manifest = Place(self.path, offsets.get("", 0), point.size, point.digest)
        return places | {split(point.uri)[1]: manifest}

    def write(self, point: Point, places: Mapping[str, Place]) -> None:
        """Store a point and its files, which are read from `places`.

        The file is not synced, for there are tens of thousands. A section that a crash has torn is
        ignored when it is read.
        """
        size = point.size + sum(finding.size for finding in point.findings)
        stored = self._load() if size >= _REWRITTEN_BELOW_BYTES else None
        if stored and stored.point.basis == point.basis and stored.end < 2 * size:
            self._amend(stored, point, places)
            return
        draft = Path(f"{self.path}.{os.getpid()}")
        try:
            with draft.open("wb") as file:
                file.writelines(_section(point, point, places))
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _amend(self, stored: _StoredPoint, point: Point, places: Mapping[str, Place]) -> None:
        """Append a section with the findings that have changed, and the names that have gone."""
        before = {finding.name: finding for finding in stored.point.findings}
        changed = []
        for finding in point.findings:
            if before.pop(finding.name, None) != finding:
                changed.append(finding)
        amendment = point._replace(findings=changed)
        head = {"point": amendment, "gone": list(before)}
        section = b"".join(_section(head, amendment, places))
        with Path(self.path).open("ab") as file:
            file.truncate(stored.end)
            file.write(section)

    def _load(self) -> _StoredPoint | None:
        """Read the sections in order, each amending the last, until one is torn."""
        point, end, offsets = None, 0, dict[str, int]()
        findings: dict[str, Finding] = {}
        with (
            suppress(FileNotFoundError, KeyError, TypeError, ValueError),
            open(self.path, "rb") as file,  # noqa: PTH123 (Path is slow)
        ):
            length = os.fstat(file.fileno()).st_size
            while end < length:
                file.seek(end)
                head = json.loads(line := file.readline())
                *fields, listed = head["point"] if point else head
                section = Point._make([*fields, list(map(Finding._make, listed))])
                sizes = [section.size, *(finding.size for finding in section.findings)]
                *starts, section_end = accumulate(sizes, initial=end + len(line))
                if section_end > length:
                    break
                gone: list[str] = head["gone"] if point else []
                for name in gone:
                    del findings[name]
                findings.update((finding.name, finding) for finding in section.findings)
                names = ["", *(finding.name for finding in section.findings)]
                offsets.update(zip(names, starts, strict=True))
                point, end = section, section_end
        if point is None:
            return None
        return _StoredPoint(point._replace(findings=list(findings.values())), offsets, end)


def _section(head: object, point: Point, places: Mapping[str, Place]) -> Iterable[bytes]:
    """Yield the pieces of one section: a line of JSON, the manifest, and the files."""
    yield json.dumps(head, separators=(",", ":")).encode() + b"\n"
    for name in split(point.uri)[1], *(finding.name for finding in point.findings):
        yield places[name].read()


def sweep(folder: Path, wanted: set[PointCache]) -> None:
    """Delete the cache files that no run has wanted for eight days.

    They are kept so long because a CA that drops out for a day must not lose its guard against
    replayed manifests.
    """
    now = time.time()
    with os.scandir(folder) as entries:
        for entry in entries:
            age = now - entry.stat().st_mtime
            if PointCache(entry.path) in wanted:
                if age > _DAY:
                    os.utime(entry.path)
            elif age > _UNUSED_SECONDS:
                Path(entry.path).unlink()
