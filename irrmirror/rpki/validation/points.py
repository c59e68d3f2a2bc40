"""The last good state of each CA's publication point: its files, and what was found in them.

A finding says nothing of the time, so that it holds for as long as the file and its issuer do.
Each is one file: a line of JSON, then the manifest, then the files in the order of the findings.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror import __version__
from irrmirror.rpki.fetching.copies import Place
from irrmirror.rpki.objects.extensions import Publication
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.uris import split

RULES = 2  # raise it when a check changes, to have everything verified again

_DAY = 86400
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


class Shelf(NamedTuple):
    """Where one CA's point is kept. Whoever certifies that key, only its holder can fill it."""

    path: str

    @classmethod
    def of(cls, folder: Path, issuer: Issuer, where: Publication) -> "Shelf":
        return cls(f"{folder}/{hashlib.sha256(issuer.key + where.folder.encode()).hexdigest()}")

    def read(self) -> Point | None:
        try:
            *head, findings = json.loads(self._head())
            return Point._make([*head, list(map(Finding._make, findings))])
        except (FileNotFoundError, TypeError, ValueError):
            return None

    def places(self, point: Point) -> dict[str, Place]:
        offset, places = len(self._head()), {}
        for each in Finding(split(point.uri)[1], point.digest, point.size), *point.findings:
            places[each.name] = Place(self.path, offset, each.size, each.digest)
            offset += each.size
        return places

    def write(self, point: Point, files: Iterable[bytes]) -> None:
        """Not synced, for there are tens of thousands: one that a crash has torn reads as none."""
        draft = Path(f"{self.path}.{os.getpid()}")
        head = json.dumps(point, separators=(",", ":")).encode()
        try:
            draft.write_bytes(b"".join([head, b"\n", *files]))
            draft.replace(self.path)
        except OSError:
            draft.unlink(missing_ok=True)
            raise

    def _head(self) -> bytes:
        with open(self.path, "rb") as file:  # noqa: PTH123 (Path is slow)
            return file.readline()


def sweep(folder: Path, wanted: set[Shelf]) -> None:
    """A CA that has dropped out for a day must not lose its guard against replays."""
    now = time.time()
    with os.scandir(folder) as entries:
        for entry in entries:
            age = now - entry.stat().st_mtime
            if Shelf(entry.path) in wanted:
                if age > _DAY:
                    os.utime(entry.path)
            elif age > _UNUSED_SECONDS:
                Path(entry.path).unlink()
