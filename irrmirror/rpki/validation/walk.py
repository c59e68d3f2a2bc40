"""Goes down from the trust anchors, CA by CA, while fetches and verifications run beside it.

Everything here happens in one thread. A CA waits first for its repository to be fetched, then for
its publication point to be verified. When such work ends in another thread or process, a callback
is put on a queue, and this thread runs it.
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
    """The options of one run."""

    clock: Callable[[], float]  # a run is long enough for manifests to be issued meanwhile
    is_offline: bool
    is_strict: bool
    keeps: bool  # whether verified points and trust anchors are written to the cache
    schemes: tuple[str, ...]  # in the order of preference


class Walk:
    """One pass over the tree of CAs, which reports all that it meets to `accounts`."""

    def __init__(
        self, choices: Choices, repositories: Repositories, pool: Pool, accounts: Accounts
    ) -> None:
        self._choices = choices
        self._repositories = repositories
        self._pool = pool
        self._accounts = accounts
        self._points_folder = private_folder(repositories.cache / "points")
        self._callbacks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._pending_callbacks = 0
        self._fetched: set[str] = set()
        self._waiting: dict[str, list[Authority]] = {}  # by the URI that is being fetched
        self._over_budget: list[tuple[Authority, str, str]] = []  # CA, URI and refusal
        self._wanted: set[str] = set()  # the URIs of the repositories whose copies are to be kept
        self._point_caches: set[PointCache] = set()
        self._in_use: dict[PointCache, list[Callable[[], None]]] = {}  # with those who wait for it
        self._damaged: set[Path] = set()  # the folders of copies that are to be deleted

    def run(self, tals: list[Path]) -> None:
        """Visit every CA below the trust anchors. It blocks until all are done."""
        self._locate_anchors(tals)
        while self._pending_callbacks or self._over_budget:
            if not self._pending_callbacks:
                self._retry_over_budget()
                continue
            callback = self._callbacks.get()
            callback()
            self._pending_callbacks -= 1
        self._accounts.finish()
        self._clean_cache()

    def _locate_anchors(self, tals: list[Path]) -> None:
        """Begin to fetch the certificate of each trust anchor."""
        choices, folder = self._choices, private_folder(self._repositories.cache / "anchors")
        for name, (tal, fault) in anchors.read_tals(tals, folder).items():
            if tal is None:
                self._on_anchor_located(name, None, anchors.Anchor(None, fault))
                continue
            schemes = () if choices.is_offline else choices.schemes
            uris = [uri for scheme in schemes for uri in tal.uris if uri.scheme == scheme]
            if schemes and not uris:  # the TAL offers none of our transports
                uris = tal.uris
            fetch = self._repositories.fetch_file
            locate = partial(anchors.locate, tal, uris, fetch, folder, choices.clock, choices.keeps)
            on_located = partial(self._on_anchor_located, name, fault)
            self._repositories.in_thread(locate, self._callback(on_located))

    def _clean_cache(self) -> None:
        """Save how the fetches went, and delete what is damaged or no longer used."""
        for home in self._damaged:
            self._repositories.forget(home)
        if not self._choices.is_offline:
            self._repositories.save(self._wanted)
            if self._choices.keeps:
                sweep(self._points_folder, self._point_caches)

    def _callback(self, next_step: Callable[[T], None]) -> Callable[[T | BaseException], None]:
        """Return a function that any thread may call to have `next_step` run in this thread.

        It must be called exactly once, and the walk does not end before that. If it is given an
        exception, the walk raises it.
        """

        def resume(result: T | BaseException) -> None:
            if isinstance(result, BaseException):
                raise result
            next_step(result)

        self._pending_callbacks += 1
        return lambda result: self._callbacks.put(partial(resume, result))

    def _on_anchor_located(self, name: str, fault: str | None, anchor: anchors.Anchor) -> None:
        if authority := self._accounts.anchor(name, anchor._replace(error=anchor.error or fault)):
            self._visit(authority)

    def _visit(self, authority: Authority) -> None:
        """Have a CA's repository fetched, and then examine its publication point.

        The first transport that works is used. If none does, the newest copy is. A CA that has to
        wait for a fetch is visited again afterwards.
        """
        if refusal := authority.budget.refusal(OF_VALIDATING):
            self._accounts.refuse(authority, refusal)
            return
        uris, contact = authority.repository_uris(self._choices.schemes), self._repositories.contact
        tried = []
        for uri in uris:
            if uri not in self._fetched:
                self._wait_for_fetch(authority, uri)
                return
            tried.append((uri, contact(uri)))
            if self._repositories.suffices(uri):
                break
        else:
            uri = max(uris, key=lambda candidate: contact(candidate).succeeded_at or 0, default="")
        self._wanted.update(uris)
        authority = self._accounts.fetched(authority, tried)
        copy = self._repositories.copy(uri) if uri else Copy(Path())
        self._examine(authority, copy, NO_MANIFEST)

    def _wait_for_fetch(self, authority: Authority, uri: str) -> None:
        """Make a CA wait for a repository. The first CA to need it pays for the fetch."""
        budget, time_cost = authority.budget, time_for(self._repositories.contact(uri))
        if uri in self._waiting:
            self._waiting[uri].append(authority)
        elif refusal := budget.refusal((*OF_FETCHING, time_cost)):
            self._over_budget.append((authority, uri, refusal))
        elif budget.take(Cost.FETCHES, partial(self._visit, authority)):
            budget.charge(Cost.REPOSITORIES, 1)
            self._waiting[uri] = [authority]
            self._repositories.start(uri, self._callback(partial(self._on_fetched, uri, time_cost)))

    def _retry_over_budget(self) -> None:
        """Deal with the CAs that could not pay for a fetch.

        They have waited until now, since another CA might have paid for the same repository.
        """
        over_budget, self._over_budget = self._over_budget, []
        for authority, uri, refusal in over_budget:
            if uri in self._fetched or authority.budget.refusal(OF_VALIDATING):
                self._visit(authority)
            else:
                self._repositories.pass_over(uri)
                self._examine(authority, Copy(Path()), f"it is not fetched: {refusal}")

    def _on_fetched(self, uri: str, time_cost: Cost, effort: Effort) -> None:
        self._fetched.add(uri)
        waiting = self._waiting.pop(uri)
        budget = waiting[0].budget  # of the CA that has started the fetch
        budget.charge(time_cost, effort.seconds)
        budget.charge(Cost.OBJECTS, effort.objects)
        budget.charge(Cost.BYTES, effort.size)
        for authority in waiting:
            self._visit(authority)
        budget.give_back(Cost.FETCHES)

    def _examine(self, authority: Authority, copy: Copy, if_absent: str) -> None:
        """Judge a CA's publication point from the point cache, or else have it verified.

        `if_absent` is the failure to report if the copy does not have its manifest.
        """
        began = time.thread_time()
        outcome_or_work = self._outcome_or_work(authority, copy, if_absent)
        authority.budget.charge(Cost.VERIFYING, time.thread_time() - began)
        if isinstance(outcome_or_work, Outcome):
            self._visit_children(authority, outcome_or_work)
        else:
            self._start_verification(authority, copy, outcome_or_work)

    def _outcome_or_work(
        self, authority: Authority, copy: Copy, if_absent: str
    ) -> Outcome | PointVerification:
        """Return the outcome if nothing has to be verified for it, or else the work to do."""
        issuer, (folder, manifests, _) = authority.issuer, authority.publication
        point_cache = PointCache.of(self._points_folder, issuer, authority.publication)
        self._point_caches.add(point_cache)
        listing, kept = copy.folders.get(folder, {}), point_cache.read()
        candidates = [name for where, name in map(split, manifests) if where == folder]
        manifest = next((name for name in candidates if name in listing), "")
        failure = None
        if not candidates:
            failure = "its manifest is not in its repository's folder (RFC 9286 §6.1)"
        elif not manifest:
            failure = if_absent
        manifest_uri = folder + manifest
        has_same_basis = kept and kept.basis == basis_of(issuer, self._choices.is_strict)
        if failure and (has_same_basis or not kept):
            return Outcome(kept, failure)
        if kept and has_same_basis:
            is_from_here = (kept.repository, kept.uri) == (authority.repository, manifest_uri)
            if is_from_here and kept.digest == listing[manifest][0]:  # the manifest is unchanged
                return Outcome(kept, _fault_in(listing, kept))
        names = [] if failure else _names_needed(copy, folder, manifest)
        return PointVerification(
            issuer=issuer,
            point_cache=point_cache,
            repository=authority.repository,
            uri=manifest_uri,
            manifest_names=[split(uri)[1] for uri in manifests],
            places={name: copy.place(folder, name) for name in names},
            failure=failure,
            now=self._choices.clock(),
            is_strict=self._choices.is_strict,
            keeps=self._choices.keeps,
        )

    def _start_verification(
        self, authority: Authority, copy: Copy, work: PointVerification
    ) -> None:
        """Hand work to the pool, once its point cache and a slot of its budget are free."""
        budget = authority.budget
        retry = partial(self._start_verification, authority, copy, work)
        if refusal := budget.refusal(OF_VALIDATING):
            self._accounts.refuse(authority, refusal)
        elif work.point_cache in self._in_use:  # one key has been certified twice
            self._in_use[work.point_cache].append(retry)
        elif budget.take(Cost.EXAMINATIONS, retry):
            self._in_use[work.point_cache] = []
            work.seconds = budget.left(Cost.VERIFYING)
            on_verified = partial(self._on_verified, authority, copy, work.point_cache)
            self._pool.start(work, self._callback(on_verified))

    def _on_verified(
        self, authority: Authority, copy: Copy, point_cache: PointCache, outcome: Outcome
    ) -> None:
        if outcome.is_copy_damaged:
            self._damaged.add(copy.home)
        authority.budget.charge(Cost.VERIFYING, outcome.seconds)
        self._visit_children(authority, outcome)
        for retry in self._in_use.pop(point_cache):
            retry()
        authority.budget.give_back(Cost.EXAMINATIONS)

    def _visit_children(self, authority: Authority, outcome: Outcome) -> None:
        """Enter a point's outcome in the accounts, and queue a visit to each CA below it."""
        for child in self._accounts.point(authority, outcome):
            queue_visit = self._callback(self._visit)
            queue_visit(child)


def _fault_in(listing: Listing, point: Point) -> str | None:
    """Return the error for the first of a point's files that the copy lacks or has changed."""
    for finding in point.findings:
        entry = listing.get(finding.name)
        if entry is None or entry[0] != finding.digest:
            return str(file_fault(finding.name, entry is not None))
    return None


def _names_needed(copy: Copy, folder: str, manifest: str) -> list[str]:
    """Return the files that a verification may read: in a large folder, only the manifest's."""
    if len(listing := copy.folders[folder]) < _LARGE_FOLDER:
        return list(listing)
    listed: dict[str, Any] = {}
    with suppress(Exception):  # the verification will say what is wrong
        listed = read_manifest(Envelope(copy.place(folder, manifest).read()).content).files
    return [manifest, *(name for name in listed if name in listing)]
