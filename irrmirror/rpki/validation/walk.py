"""Goes down from the trust anchors, CA by CA, while fetches and examinations run beside it.

Everything here happens in one thread. A CA waits first for its repository, then for its
examination; whatever ends elsewhere puts its sequel on a queue.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from irrmirror.durable import private_folder
from irrmirror.rpki.fetching.copies import Copy, Listing
from irrmirror.rpki.fetching.repositories import Effort, Repositories
from irrmirror.rpki.objects.envelopes import Envelope
from irrmirror.rpki.objects.manifests import read_manifest
from irrmirror.rpki.objects.uris import split
from irrmirror.rpki.validation import anchors
from irrmirror.rpki.validation.accounting import Accounts
from irrmirror.rpki.validation.authorities import Authority
from irrmirror.rpki.validation.budgets import OF_FETCHING, OF_VALIDATING, Cost, time_for
from irrmirror.rpki.validation.point_cache import Point, PointCache, basis_of, sweep
from irrmirror.rpki.validation.point_verification import (
    NO_MANIFEST,
    Outcome,
    PointVerification,
    file_fault,
)
from irrmirror.rpki.validation.pool import Pool

T = TypeVar("T")

_LARGE_FOLDER = 200  # files, which may be those of many CAs


@dataclass(frozen=True)
class Choices:
    clock: Callable[[], float]  # a run is long enough for manifests to be issued meanwhile
    is_offline: bool
    is_strict: bool
    keeps: bool  # what it finds
    schemes: tuple[str, ...]  # in the order of preference


class Walk:
    def __init__(
        self, choices: Choices, repositories: Repositories, pool: Pool, accounts: Accounts
    ) -> None:
        self._choices, self._repositories, self._pool, self._accounts = (
            choices,
            repositories,
            pool,
            accounts,
        )
        self._points = private_folder(repositories.cache / "points")
        self._sequels: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._awaited = 0
        self._fetched: set[str] = set()
        self._waiting: dict[str, list[Authority]] = {}
        self._unpaid: list[tuple[Authority, str, str]] = []  # with a URI, and why not
        self._wanted: set[str] = set()
        self._point_caches: set[PointCache] = set()
        self._in_use: dict[PointCache, list[Callable[[], None]]] = {}  # with those who wait for it
        self._damaged: set[Path] = set()

    def run(self, tals: list[Path]) -> None:
        choices, folder = self._choices, private_folder(self._repositories.cache / "anchors")
        for name, (tal, fault) in anchors.read_tals(tals, folder).items():
            if tal is None:
                self._located(name, None, anchors.Anchor(None, fault))
                continue
            schemes = () if choices.is_offline else choices.schemes
            uris = [uri for scheme in schemes for uri in tal.uris if uri.scheme == scheme]
            uris = uris or (tal.uris if schemes else [])
            fetch = self._repositories.fetch_file
            locate = partial(anchors.locate, tal, uris, fetch, folder, choices.clock, choices.keeps)
            self._repositories.in_thread(locate, self._then(partial(self._located, name, fault)))
        while self._awaited or self._unpaid:
            if not self._awaited:
                self._settle_unpaid()
                continue
            self._sequels.get()()
            self._awaited -= 1
        self._accounts.finish()
        for home in self._damaged:
            self._repositories.forget(home)
        if not choices.is_offline:
            self._repositories.save(self._wanted)
            if choices.keeps:
                sweep(self._points, self._point_caches)

    def _then(self, sequel: Callable[[T], None]) -> Callable[[T | BaseException], None]:
        def resume(result: T | BaseException) -> None:
            if isinstance(result, BaseException):
                raise result
            sequel(result)

        self._awaited += 1
        return lambda result: self._sequels.put(partial(resume, result))

    def _located(self, name: str, fault: str | None, anchor: anchors.Anchor) -> None:
        if authority := self._accounts.anchor(name, anchor._replace(error=anchor.error or fault)):
            self._visit(authority)

    def _visit(self, authority: Authority) -> None:
        """By the first transport that works; if none does, from the copy that is least old."""
        if refusal := authority.budget.refusal(OF_VALIDATING):
            self._accounts.refuse(authority, refusal)
            return
        uris, contact = authority.repository_uris(self._choices.schemes), self._repositories.contact
        tried = []
        for uri in uris:
            if uri not in self._fetched:
                self._await(authority, uri)
                return
            tried.append((uri, contact(uri)))
            if self._repositories.suffices(uri):
                break
        else:
            uri = max(uris, key=lambda each: contact(each).succeeded_at or 0, default="")
        self._wanted.update(uris)
        authority = self._accounts.fetched(authority, tried)
        copy = self._repositories.copy(uri) if uri else Copy(Path())
        self._examine(authority, copy, NO_MANIFEST)

    def _await(self, authority: Authority, uri: str) -> None:
        """Whoever is the first to need a repository pays for it."""
        budget, seconds = authority.budget, time_for(self._repositories.contact(uri))
        if uri in self._waiting:
            self._waiting[uri].append(authority)
        elif refusal := budget.refusal((*OF_FETCHING, seconds)):
            self._unpaid.append((authority, uri, refusal))
        elif budget.take(Cost.FETCHES, partial(self._visit, authority)):
            budget.charge(Cost.REPOSITORIES, 1)
            self._waiting[uri] = [authority]
            self._repositories.start(uri, self._then(partial(self._arrived, uri, seconds)))

    def _settle_unpaid(self) -> None:
        """They have waited until now, since another CA might have paid for their repository."""
        unpaid, self._unpaid = self._unpaid, []
        for authority, uri, refusal in unpaid:
            if uri in self._fetched or authority.budget.refusal(OF_VALIDATING):
                self._visit(authority)
            else:
                self._repositories.pass_over(uri)
                self._examine(authority, Copy(Path()), f"it is not fetched: {refusal}")

    def _arrived(self, uri: str, seconds: Cost, effort: Effort) -> None:
        self._fetched.add(uri)
        budget = (waiting := self._waiting.pop(uri))[0].budget
        for cost, amount in zip((seconds, Cost.OBJECTS, Cost.BYTES), effort, strict=True):
            budget.charge(cost, amount)
        for authority in waiting:
            self._visit(authority)
        budget.give_back(Cost.FETCHES)

    def _examine(self, authority: Authority, copy: Copy, if_absent: str) -> None:
        began = time.thread_time()
        found = self._look(authority, copy, if_absent)
        authority.budget.charge(Cost.VERIFYING, time.thread_time() - began)
        if isinstance(found, Outcome):
            self._take(authority, found)
        else:
            self._start(authority, copy, found)

    def _look(
        self, authority: Authority, copy: Copy, if_absent: str
    ) -> Outcome | PointVerification:
        """The outcome, if it can be had without verifying anything."""
        issuer, (folder, manifests, _) = authority.issuer, authority.publication
        self._point_caches.add(
            point_cache := PointCache.of(self._points, issuer, authority.publication)
        )
        listing, kept = copy.folders.get(folder, {}), point_cache.read()
        inside = [name for where, name in map(split, manifests) if where == folder]
        name, failure = next((each for each in inside if each in listing), ""), None
        if not inside:
            failure = "its manifest is not in its repository's folder (RFC 9286 §6.1)"
        elif not name:
            failure = if_absent
        holds = kept and kept.basis == basis_of(issuer, self._choices.is_strict)
        if failure and (holds or not kept):
            return Outcome(kept, failure)
        is_from_here = kept and (kept.repository, kept.uri) == (authority.repository, folder + name)
        if kept and holds and is_from_here and kept.digest == listing[name][0]:
            return Outcome(kept, _fault_in(listing, kept))
        names = [] if failure else _names_needed(copy, folder, name)
        return PointVerification(
            issuer=issuer,
            point_cache=point_cache,
            repository=authority.repository,
            uri=folder + name,
            manifest_names=[split(each)[1] for each in manifests],
            places={each: copy.place(folder, each) for each in names},
            failure=failure,
            now=self._choices.clock(),
            is_strict=self._choices.is_strict,
            keeps=self._choices.keeps,
        )

    def _start(self, authority: Authority, copy: Copy, work: PointVerification) -> None:
        budget, retry = authority.budget, partial(self._start, authority, copy, work)
        if refusal := budget.refusal(OF_VALIDATING):
            self._accounts.refuse(authority, refusal)
        elif work.point_cache in self._in_use:  # one key has been certified twice
            self._in_use[work.point_cache].append(retry)
        elif budget.take(Cost.EXAMINATIONS, retry):
            self._in_use[work.point_cache], work.seconds = [], budget.left(Cost.VERIFYING)
            self._pool.start(
                work, self._then(partial(self._examined, authority, copy, work.point_cache))
            )

    def _examined(
        self, authority: Authority, copy: Copy, point_cache: PointCache, outcome: Outcome
    ) -> None:
        if outcome.is_copy_damaged:
            self._damaged.add(copy.home)
        authority.budget.charge(Cost.VERIFYING, outcome.seconds)
        self._take(authority, outcome)
        for retry in self._in_use.pop(point_cache):
            retry()
        authority.budget.give_back(Cost.EXAMINATIONS)

    def _take(self, authority: Authority, outcome: Outcome) -> None:
        for child in self._accounts.point(authority, outcome):
            self._then(self._visit)(child)


def _fault_in(listing: Listing, point: Point) -> str | None:
    for each in point.findings:
        if (entry := listing.get(each.name)) is None or entry[0] != each.digest:
            return str(file_fault(each.name, entry is not None))
    return None


def _names_needed(copy: Copy, folder: str, manifest: str) -> list[str]:
    if len(listing := copy.folders[folder]) < _LARGE_FOLDER:
        return list(listing)
    listed: dict[str, Any] = {}
    with suppress(Exception):  # the examination will say what is wrong
        listed = read_manifest(Envelope(copy.place(folder, manifest).read()).content).files
    return [manifest, *(name for name in listed if name in listing)]
