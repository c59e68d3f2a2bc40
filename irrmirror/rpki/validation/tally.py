"""Judges what the walk finds by today's date and by the limits, and keeps the accounts."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from irrmirror.rpki.fetching.repositories import Contact
from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.der import Invalid, iso
from irrmirror.rpki.objects.extensions import Publication
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.resources import Resources
from irrmirror.rpki.validation.anchors import Anchor
from irrmirror.rpki.validation.examining import NO_MANIFEST, Outcome
from irrmirror.rpki.validation.harvest import Harvest
from irrmirror.rpki.validation.health import OBJECT, POINT, WARNING, AnchorHealth, RepositoryHealth
from irrmirror.rpki.validation.points import Finding, Point

MAX_BRANCH_REPOSITORIES = 100

_MOST_PROBLEMS = 10_000  # for a repository; a point's failure is told of even so, up to twice that
_TOP_LEVELS = 3  # of CAs, at which a registry's own are


@dataclass(eq=False)
class Branch:
    """All that hangs from one CA which publishes elsewhere than its trust anchor does.

    Limits are charged to it and not to a repository, since any certificate can name any repository.
    """

    load: int = 0  # files and payloads
    repositories: set[str] = field(default_factory=set)


class Authority(NamedTuple):
    issuer: Issuer
    publication: Publication
    anchor: AnchorHealth
    home: str  # the anchor's repository
    branch: Branch
    is_at_home: bool
    expires: int  # of all that is above it
    ancestors: tuple[bytes, ...]  # their SKIs
    contact: str | None

    def repository_uris(self, schemes: tuple[str, ...] = ("https", "rsync")) -> list[str]:
        return _repository_uris(self.publication, schemes)


def _repository_uris(where: Publication, schemes: tuple[str, ...]) -> list[str]:
    uris = {"https": where.notify, "rsync": "/".join(where.folder.split("/", 4)[:4]) + "/"}
    return [uri for scheme in schemes if (uri := uris[scheme])]


def _repository(where: Publication) -> str:
    return where.notify or _repository_uris(where, ("rsync",))[0]


class Tally:
    def __init__(self, now: float, max_depth: int, max_load: int) -> None:
        self.harvest, self.verified, self.stale_vrps = Harvest(now), 0, 0
        self.anchors: list[AnchorHealth] = []
        self.repositories: dict[str, RepositoryHealth] = {}
        self._now, self._max_depth, self._max_load = now, max_depth, max_load
        self._seen: set[object] = set()
        self._told: set[tuple[str, str]] = set()

    def anchor(self, name: str, found: Anchor) -> Authority | None:
        self.anchors.append(health := AnchorHealth(name))
        if found.error:
            state = "failing" if found.certificate else "lost"
            health.report(state, f"its certificate cannot be had: {found.error}")
        if not ((certificate := found.certificate) and (where := certificate.publication)):
            return None
        issuer, home = Issuer.of(certificate, certificate.resources), _repository(where)
        return Authority(
            issuer, where, health, home, Branch(), True, certificate.not_after, (), None
        )

    def admit(self, authority: Authority, uri: str) -> str | None:
        """Why that repository may not be fetched for it, if so."""
        branch = authority.branch
        if branch.load > self._max_load:
            return f"its branch has more than {self._max_load:,} files and payloads"
        if uri not in branch.repositories and not authority.is_at_home:
            if len(branch.repositories) >= MAX_BRANCH_REPOSITORIES:
                return f"its branch names more than {MAX_BRANCH_REPOSITORIES} repositories"
            branch.repositories.add(uri)
        return None

    def refuse(self, authority: Authority, why: str) -> None:
        """It is told of once, and under a repository that is already known."""
        known = min(
            authority.branch.repositories & self.repositories.keys(), default=authority.home
        )
        if (known, why) not in self._told:
            self._told.add((known, why))
            health = self.repositories[known]
            health.points_lost += 1
            _note(health, POINT, authority.publication.folder, f"{why} (local limit)")
            if authority.is_at_home:
                authority.anchor.report("lost", why)

    def fetched(self, authority: Authority, contacts: list[tuple[str, Contact]]) -> None:
        """`contacts` are in the order of preference, and those after a success mean nothing."""
        if (uri := _repository(authority.publication)) not in self.repositories:
            health = self.repositories[uri] = RepositoryHealth(uri)
            errors, times = [], []
            for address, contact in contacts:
                transport = "rsync" if address.startswith("rsync:") else "rrdp"
                health.seconds += contact.seconds
                times += [contact.succeeded_at] if contact.succeeded_at else []
                for warning in contact.warnings:
                    _note(health, WARNING, address, warning)
                if contact.error is None:
                    health.transport, health.serial = transport, contact.serial
                    break
                errors.append(f"{transport}: {contact.error}")
            health.error = "; ".join(errors) or (None if contacts else "it has only rsync")
            health.last_contact = iso(max(times)) if times else None
        if authority.is_at_home and not (health := self.repositories[uri]).transport:
            authority.anchor.report("failing", f"{uri} cannot be fetched: {health.error}")

    def point(self, authority: Authority, outcome: Outcome) -> Iterator[Authority]:
        """Yields the CAs below it."""
        health, point = self.repositories[_repository(authority.publication)], outcome.point
        contact = (point and point.contact) or outcome.contact or authority.contact
        self.verified += outcome.verified
        health.points += 1
        authority.branch.load += 1
        if not (point and point.valid_from <= self._now <= point.expires):
            self._lose(authority, health, outcome, contact)
            return
        if outcome.failure:
            health.points_kept += 1
            message = f"{outcome.failure}; the last good copy serves until {iso(point.expires)}"
            _note(health, POINT, point.uri, message, contact)
            if not authority.ancestors:
                authority.anchor.report("failing", message)
        authority.branch.load += sum(1 + len(each.products) for each in point.findings)
        if authority.branch.load > self._max_load:
            self.refuse(authority, str(self.admit(authority, health.uri)))
            return
        for warning in point.warnings:
            _note(health, WARNING, point.uri, warning)
        health.valid += 2  # the manifest and the CRL
        parent = authority._replace(expires=min(authority.expires, point.expires), contact=contact)
        folder = point.uri[: point.uri.rfind("/") + 1]
        for each in point.findings:
            if refusal := each.refusal or (each.kind and self._objection(parent, each)):
                health.invalid += 1
                _note(health, OBJECT, folder + each.name, refusal, contact)
            elif each.kind:
                health.valid += 1
                for warning in each.warnings:
                    _note(health, WARNING, folder + each.name, warning)
                if child := self._take(parent, health, each):
                    yield child

    def _lose(
        self, authority: Authority, health: RepositoryHealth, outcome: Outcome, contact: str | None
    ) -> None:
        reasons, point = [outcome.failure] if outcome.failure else [], outcome.point
        if outcome.failure == NO_MANIFEST and not (health.transport or point):
            reasons = ["its repository cannot be fetched"]
        if point:
            reasons.append(_out_of_date(point, self._now, is_latest=not reasons))
            if authority.is_at_home:  # elsewhere, abandoned CAs would raise the alarm for ever
                self.stale_vrps += sum(len(f.products) for f in point.findings if f.kind == "vrp")
        health.points_lost += 1
        uri, message = authority.publication.manifests[0], "; ".join(reasons)
        _note(health, POINT, uri, message, contact)
        has_children = point and any(each.kind == "ca" for each in point.findings)
        is_high = authority.is_at_home and len(authority.ancestors) < _TOP_LEVELS
        if not authority.ancestors or (is_high and has_children):
            cause = message if health.transport else f"{message}: {health.error}"
            told = f"{uri}: {cause}" + f"; contact: {contact}" * bool(contact)
            authority.anchor.report("lost", told)

    def _objection(self, parent: Authority, found: Finding) -> str | None:
        try:
            paths.check_in_date(found.not_before, found.not_after, self._now)
        except Invalid as error:
            return str(error)
        if found.is_revoked:
            return str(paths.revoked())
        if found.kind == "ca":
            if bytes.fromhex(found.products[0][1]) in (*parent.ancestors, parent.issuer.ski):
                return "it certifies a key that is above it, which makes a loop (RFC 6487 §7.2)"
            if len(parent.ancestors) >= self._max_depth:
                return f"it is more than {self._max_depth} CAs below its trust anchor (local limit)"
        return None

    def _take(
        self, parent: Authority, health: RepositoryHealth, found: Finding
    ) -> Authority | None:
        expires = min(parent.expires, found.not_after)
        if found.kind == "ca":
            return self._child(parent, found.products[0], expires)
        if found.kind != "contact":
            self.harvest.add(found.kind, found.products, (expires, parent.anchor.name))
        if found.kind == "vrp":
            health.vrps += len(found.products)
            parent.anchor.vrps += len(found.products)
        return None

    def _child(self, parent: Authority, product: list[Any], expires: int) -> Authority | None:
        key, ski, subject, resources, where = product
        # Only a true double is skipped: anyone can certify another's key, with nothing in it.
        if (whole := (parent.issuer.ski, parent.branch, expires, repr(product))) in self._seen:
            return None
        self._seen.add(whole)
        publication = Publication(*where)
        is_at_home = parent.is_at_home and _repository(publication) == parent.home
        return parent._replace(
            issuer=Issuer(bytes.fromhex(key), bytes.fromhex(ski), subject, Resources(*resources)),
            publication=publication,
            branch=Branch() if parent.is_at_home and not is_at_home else parent.branch,
            is_at_home=is_at_home,
            expires=expires,
            ancestors=(*parent.ancestors, parent.issuer.ski),
        )


def _out_of_date(point: Point, now: float, is_latest: bool) -> str:
    what = "its manifest or CRL" if is_latest else "the last good copy"
    if now < point.valid_from:
        return f"{what} is not valid before {iso(point.valid_from)} (RFC 9286 §6.3)"
    return f"{what} has been stale since {iso(point.expires)} (RFC 9286 §6.3)"


def _note(
    health: RepositoryHealth, weight: str, uri: str, message: str, contact: str | None = None
) -> None:
    if len(health.problems) < _MOST_PROBLEMS * (1 + (weight == POINT)):
        health.problems.append(
            {"weight": weight, "uri": uri, "message": message, "contact": contact}
        )
