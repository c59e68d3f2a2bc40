"""Goes down from the trust anchors, CA by CA, while fetches and examinations run beside it.

Everything here happens in one thread. A CA waits first for its repository, then for its
examination; whatever ends elsewhere puts its sequel on a queue.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from irrmirror.durable import private_folder
from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.fetching.copies import Copy, Listing
from irrmirror.rpki.fetching.repositories import Repositories
from irrmirror.rpki.objects.envelopes import Envelope
from irrmirror.rpki.objects.manifests import read_manifest
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.tals import Tal
from irrmirror.rpki.objects.uris import split
from irrmirror.rpki.validation import anchors, points
from irrmirror.rpki.validation.examining import NO_MANIFEST, Examination, Outcome, file_fault
from irrmirror.rpki.validation.points import Point, Shelf
from irrmirror.rpki.validation.pool import Pool
from irrmirror.rpki.validation.tally import Authority, Tally

T = TypeVar("T")

_LARGE_FOLDER = 200  # files, which may be those of many CAs


@dataclass(frozen=True)
class Choices:
    now: float
    is_offline: bool
    is_strict: bool
    keeps: bool  # what it finds
    schemes: tuple[str, ...]  # in the order of preference


class Walk:
    def __init__(
        self, choices: Choices, repositories: Repositories, pool: Pool, tally: Tally
    ) -> None:
        self._choices, self._repositories, self._pool, self._tally = (
            choices,
            repositories,
            pool,
            tally,
        )
        self._points = private_folder(repositories.cache / "points")
        self._sequels: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._awaited = 0
        self._fetched: set[str] = set()
        self._waiting: dict[str, list[Authority]] = {}
        self._wanted: set[str] = set()
        self._shelves: set[Shelf] = set()
        self._damaged: set[Path] = set()

    def run(self, tals: dict[str, Tal]) -> None:
        choices, folder = self._choices, private_folder(self._repositories.cache / "anchors")
        for name, tal in tals.items():
            schemes = () if choices.is_offline else choices.schemes
            uris = [uri for scheme in schemes for uri in tal.uris if uri.scheme == scheme]
            uris = uris or (tal.uris if schemes else [])
            fetch = self._repositories.fetch_file
            locate = partial(anchors.locate, tal, uris, fetch, folder, choices.now, choices.keeps)
            self._repositories.in_thread(locate, self._then(partial(self._located, name)))
        while self._awaited:
            self._sequels.get()()
            self._awaited -= 1
        for home in self._damaged:
            self._repositories.forget(home)
        if not choices.is_offline:
            self._repositories.save(self._wanted)
            if choices.keeps:
                points.sweep(self._points, self._shelves)

    def _then(self, sequel: Callable[[T], None]) -> Callable[[T | BaseException], None]:
        def resume(result: T | BaseException) -> None:
            if isinstance(result, BaseException):
                raise result
            sequel(result)

        self._awaited += 1
        return lambda result: self._sequels.put(partial(resume, result))

    def _located(self, name: str, anchor: anchors.Anchor) -> None:
        if authority := self._tally.anchor(name, anchor):
            self._visit(authority)

    def _visit(self, authority: Authority) -> None:
        """By the first transport that works; if none does, from the copy that is least old."""
        uris = authority.repository_uris(self._choices.schemes)
        contact = self._repositories.contact
        for uri in uris:
            if refusal := self._tally.admit(authority, uri):
                self._tally.refuse(authority, refusal)
                return
            self._wanted.update(uris)
            if uri not in self._fetched:
                if uri not in self._waiting:
                    self._repositories.start(uri, self._then(partial(self._arrived, uri)))
                self._waiting.setdefault(uri, []).append(authority)
                return
            if contact(uri).error is None:
                break
        else:
            uri = max(uris, key=lambda each: contact(each).succeeded_at or 0, default="")
        self._tally.fetched(authority, [(each, contact(each)) for each in uris])
        self._examine(authority, self._repositories.copy(uri) if uri else Copy(Path()))

    def _arrived(self, uri: str, _: None) -> None:
        self._fetched.add(uri)
        for authority in self._waiting.pop(uri):
            self._visit(authority)

    def _examine(self, authority: Authority, copy: Copy) -> None:
        issuer, (folder, manifests, _) = authority.issuer, authority.publication
        self._shelves.add(shelf := Shelf.of(self._points, issuer))
        listing, kept = copy.folders.get(folder, {}), shelf.read()
        inside = [name for where, name in map(split, manifests) if where == folder]
        name, failure = next((each for each in inside if each in listing), ""), None
        if not inside:
            failure = "its manifest is not in its repository's folder (RFC 9286 §6.1)"
        elif not name:
            failure = NO_MANIFEST
        done = self._then(partial(self._examined, authority, copy))
        if kept is None and failure:
            done(Outcome(None, failure))
        elif kept and self._holds(kept, issuer) and failure:
            done(Outcome(kept, failure))
        elif kept and self._holds(kept, issuer) and kept[1:3] == (folder + name, listing[name][0]):
            done(Outcome(kept, _fault_in(listing, kept)))
        else:
            names = [] if failure else _names_needed(copy, folder, name)
            examination = Examination(
                issuer=issuer,
                shelf=shelf,
                uri=folder + name,
                manifest_names=[split(each)[1] for each in manifests],
                places={each: copy.place(folder, each) for each in names},
                failure=failure,
                now=self._choices.now,
                is_strict=self._choices.is_strict,
                keeps=self._choices.keeps,
            )
            self._pool.start(examination, done)

    def _holds(self, kept: Point, issuer: Issuer) -> bool:
        return kept.basis == points.basis_of(issuer, self._choices.is_strict)

    def _examined(self, authority: Authority, copy: Copy, outcome: Outcome) -> None:
        if outcome.is_copy_damaged:
            self._damaged.add(copy.home)
        for child in self._tally.point(authority, outcome):
            self._later(child)

    def _later(self, authority: Authority) -> None:
        self._then(self._visit)(authority)


def _fault_in(listing: Listing, point: Point) -> str | None:
    for each in point.findings:
        if (entry := listing.get(each.name)) is None or entry[0] != each.digest:
            return str(file_fault(each.name, entry is not None))
    return None


def _names_needed(copy: Copy, folder: str, manifest: str) -> list[str]:
    if len(listing := copy.folders[folder]) < _LARGE_FOLDER:
        return list(listing)
    listed: dict[str, Any] = {}
    with suppress(IrrmirrorError):  # the examination will say what is wrong
        listed = read_manifest(Envelope(copy.place(folder, manifest).read()).content).files
    return [manifest, *(name for name in listed if name in listing)]
