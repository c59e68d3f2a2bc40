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
_UNUSED_SECONDS = 8 * _DAY  # since its date, which is renewed once a day


class Finding(NamedTuple):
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
    basis: str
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
        found = (each for each in self.findings if each.kind == "contact" and not each.is_revoked)
        return next((each.products[0] for each in found), None)


def basis_of(issuer: Issuer, is_strict: bool) -> str:
    """All that a finding depends on, but for the file and the issuer's key."""
    parts = RULES, __version__, is_strict, issuer.subject, issuer.resources
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


class _Stored(NamedTuple):
    point: Point
    offsets: dict[str, int]  # by the names of the files; the manifest's is empty
    end: int  # of the last whole section


class PointCache(NamedTuple):
    """Where one CA's point is kept. Whoever certifies that key, only its holder can fill it."""

    path: str

    @classmethod
    def of(cls, folder: Path, issuer: Issuer, where: Publication) -> "PointCache":
        return cls(f"{folder}/{hashlib.sha256(issuer.key + where.folder.encode()).hexdigest()}")

    def read(self) -> Point | None:
        stored = self._stored()
        return stored.point if stored else None

    def places(self, point: Point) -> dict[str, Place]:
        stored = self._stored()
        offsets = stored.offsets if stored else {}
        places = {
            each.name: Place(self.path, offsets.get(each.name, 0), each.size, each.digest)
            for each in point.findings
        }
        manifest = Place(self.path, offsets.get("", 0), point.size, point.digest)
        return places | {split(point.uri)[1]: manifest}

    def write(self, point: Point, places: Mapping[str, Place]) -> None:
        """Not synced, for there are tens of thousands: a section that a crash tears is ignored."""
        size = point.size + sum(each.size for each in point.findings)
        stored = self._stored() if size >= _REWRITTEN_BELOW_BYTES else None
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

    def _amend(self, stored: _Stored, point: Point, places: Mapping[str, Place]) -> None:
        before = {each.name: each for each in stored.point.findings}
        new = [each for each in point.findings if before.pop(each.name, None) != each]
        amendment = point._replace(findings=new)
        section = b"".join(_section({"point": amendment, "gone": list(before)}, amendment, places))
        with Path(self.path).open("ab") as file:
            file.truncate(stored.end)
            file.write(section)

    def _stored(self) -> _Stored | None:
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
                sizes = [section.size, *(each.size for each in section.findings)]
                *starts, section_end = accumulate(sizes, initial=end + len(line))
                if section_end > length:
                    break
                gone: list[str] = head["gone"] if point else []
                for name in gone:
                    del findings[name]
                findings.update((each.name, each) for each in section.findings)
                offsets.update(
                    zip(["", *(each.name for each in section.findings)], starts, strict=True)
                )
                point, end = section, section_end
        return point and _Stored(point._replace(findings=list(findings.values())), offsets, end)


def _section(head: object, point: Point, places: Mapping[str, Place]) -> Iterable[bytes]:
    yield json.dumps(head, separators=(",", ":")).encode() + b"\n"
    for name in split(point.uri)[1], *(each.name for each in point.findings):
        yield places[name].read()


def sweep(folder: Path, wanted: set[PointCache]) -> None:
    """A CA that has dropped out for a day must not lose its guard against replays."""
    now = time.time()
    with os.scandir(folder) as entries:
        for entry in entries:
            age = now - entry.stat().st_mtime
            if PointCache(entry.path) in wanted:
                if age > _DAY:
                    os.utime(entry.path)
            elif age > _UNUSED_SECONDS:
                Path(entry.path).unlink()
