"""Judges what the walk finds by today's date and by the limits, and keeps the accounts."""

from collections.abc import Callable, Iterator

from irrmirror.rpki.fetching.repositories import Contact
from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.der import Invalid, iso
from irrmirror.rpki.validation.anchors import Anchor
from irrmirror.rpki.validation.authorities import Authority
from irrmirror.rpki.validation.budgets import Allowances, Cost
from irrmirror.rpki.validation.health import OBJECT, POINT, WARNING, AnchorHealth, RepositoryHealth
from irrmirror.rpki.validation.point_cache import Finding, Point
from irrmirror.rpki.validation.point_verification import NO_MANIFEST, Outcome
from irrmirror.rpki.validation.validated_payloads import ValidatedPayloads

_TOP_LEVELS = 3  # of CAs, at which a registry's own are


class Accounts:
    def __init__(self, clock: Callable[[], float], max_depth: int, of_a_branch: Allowances) -> None:
        self.payloads, self.verified, self.stale_vrps = ValidatedPayloads(clock()), 0, 0
        self.anchors: list[AnchorHealth] = []
        self.repositories: dict[str, RepositoryHealth] = {}
        self._clock, self._max_depth, self._of_a_branch = clock, max_depth, of_a_branch
        self._told: set[tuple[str, str]] = set()
        # By the names of anchors.
        self._first_loss: dict[str, str] = {}
        self._have_payloads: set[str] = set()

    def anchor(self, name: str, found: Anchor) -> Authority | None:
        self.anchors.append(health := AnchorHealth(name))
        if found.error:
            state = "failing" if found.certificate else "lost"
            health.report(state, found.error)
        if not found.certificate:
            return None
        return Authority.at_the_top(found.certificate, health, self._of_a_branch)

    def finish(self) -> None:
        for each in self.anchors:
            if each.name not in self._have_payloads and (loss := self._first_loss.get(each.name)):
                each.report("lost", f"it yields no payload: {loss}")

    def refuse(self, authority: Authority, why: str) -> None:
        """It is told of once for each repository."""
        health, folder = self.repositories[authority.listed_under], authority.publication.folder
        health.points_lost += 1
        if (health.uri, why) not in self._told:
            self._told.add((health.uri, why))
            health.problems.add(POINT, folder, why)
        self._first_loss.setdefault(authority.anchor.name, f"{folder}: {why}")
        if authority.is_at_home:
            authority.anchor.report("lost", why)

    def fetched(self, authority: Authority, contacts: list[tuple[str, Contact]]) -> Authority:
        """`contacts` are those that have been tried, in the order of preference."""
        if (uri := authority.repository) not in self.repositories:
            self.repositories[uri] = _health_of(uri, contacts)
        health, own_error = self.repositories[uri], None
        if health.transport and all(contact.error for _, contact in contacts):
            own_error = _health_of(uri, contacts).error  # its rsync module is another
        if authority.is_at_home and (own_error or not health.transport):
            message = f"{uri} cannot be fetched: {own_error or health.error}"
            authority.anchor.report("failing", message)
        return authority._replace(listed_under=uri, fetch_error=own_error)

    def point(self, authority: Authority, outcome: Outcome) -> Iterator[Authority]:
        """Yields the CAs below it."""
        health, point, now = self.repositories[authority.listed_under], outcome.point, self._clock()
        if point and authority.is_at_home and point.repository != authority.repository:
            authority = authority.as_a_branch()  # anyone can name the anchor's repository
        if authority.fetch_error:
            outcome = outcome._replace(failure=f"it cannot be fetched: {authority.fetch_error}")
        contact = (point and point.contact) or outcome.contact or authority.contact
        self.verified += outcome.verified
        health.points += 1
        files = point.findings if point else []
        authority.budget.charge(Cost.LOAD, 1 + sum(1 + len(each.products) for each in files))
        if not (point and point.valid_from <= now <= point.expires):
            self._lose(authority, health, outcome, contact)
            return
        if refusal := authority.budget.refusal((Cost.LOAD,)):
            self.refuse(authority, refusal)
            return
        if outcome.failure:
            health.points_kept += 1
            message = f"{outcome.failure}; the last good copy serves until {iso(point.expires)}"
            health.problems.add(POINT, point.uri, message, contact)
            if not authority.ancestors:
                authority.anchor.report("failing", message)
        for warning in point.warnings:
            health.problems.add(WARNING, point.uri, warning)
        health.valid += 2  # the manifest and the CRL
        parent = authority._replace(expires=min(authority.expires, point.expires), contact=contact)
        children = list(self._files(parent, health, point, now))
        for each in children:
            expires = min(parent.expires, each.not_after)
            child = parent.child(each.products[0], expires, has_siblings=len(children) > 1)
            # One that inherits is small to publish, and as costly to check as its parent.
            child.budget.charge(Cost.LOAD, sum(len(r or ()) for r in child.issuer.resources) // 2)
            if refusal := child.budget.refusal((Cost.LOAD,)):
                self.refuse(child, refusal)
                if parent.budget.refusal((Cost.LOAD,)):
                    return
            else:
                yield child

    def _files(
        self, parent: Authority, health: RepositoryHealth, point: Point, now: float
    ) -> Iterator[Finding]:
        """Takes the payloads, and yields the CA certificates."""
        folder = parent.publication.folder
        for each in point.findings:
            if refusal := each.refusal or (each.kind and self._objection(parent, each, now)):
                health.invalid += 1
                health.problems.add(OBJECT, folder + each.name, refusal, parent.contact)
                if each.name.endswith(".cer"):
                    loss = f"{folder}{each.name}: {refusal}"
                    self._first_loss.setdefault(parent.anchor.name, loss)
            elif each.kind:
                health.valid += 1
                for warning in each.warnings:
                    health.problems.add(WARNING, folder + each.name, warning)
                if each.kind == "ca":
                    yield each
                elif each.kind != "contact":
                    self._take(parent, health, each)

    def _lose(
        self, authority: Authority, health: RepositoryHealth, outcome: Outcome, contact: str | None
    ) -> None:
        reasons, point = [outcome.failure] if outcome.failure else [], outcome.point
        if outcome.failure == NO_MANIFEST and not (health.transport or point):
            reasons = ["its repository cannot be fetched"]
        if point:
            reasons.append(_out_of_date(point, self._clock(), is_latest=not reasons))
            if authority.is_at_home:  # elsewhere, abandoned CAs would raise the alarm for ever
                self.stale_vrps += sum(len(f.products) for f in point.findings if f.kind == "vrp")
        health.points_lost += 1
        uri, message = authority.publication.manifests[0], "; ".join(reasons)
        health.problems.add(POINT, uri, message, contact)
        names = [finding.name for finding in point.findings] if point else []
        has_children = outcome.lists_certificates or any(name.endswith(".cer") for name in names)
        is_high = authority.is_at_home and len(authority.ancestors) < _TOP_LEVELS
        cause = message if health.transport else f"{message}: {health.error}"
        told = f"{uri}: {cause}" + f"; contact: {contact}" * bool(contact)
        self._first_loss.setdefault(authority.anchor.name, told)
        if not authority.ancestors or (is_high and has_children):
            authority.anchor.report("lost", told)

    def _objection(self, parent: Authority, found: Finding, now: float) -> str | None:
        try:
            paths.check_in_date(found.not_before, found.not_after, now)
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

    def _take(self, parent: Authority, health: RepositoryHealth, found: Finding) -> None:
        origin = min(parent.expires, found.not_after), parent.anchor.name
        self.payloads.add(found.kind, found.products, origin)
        self._have_payloads.add(parent.anchor.name)
        if found.kind == "vrp":
            health.vrps += len(found.products)
            parent.anchor.vrps += len(found.products)


def _health_of(uri: str, contacts: list[tuple[str, Contact]]) -> RepositoryHealth:
    health, errors, times = RepositoryHealth(uri), [], []
    for address, contact in contacts:
        transport = "rsync" if address.startswith("rsync:") else "rrdp"
        health.seconds += contact.seconds
        times += [contact.succeeded_at] if contact.succeeded_at else []
        for warning in contact.warnings:
            health.problems.add(WARNING, address, warning)
        if contact.error is None:
            health.transport, health.serial = transport, contact.serial
            break
        cause = contact.error.removeprefix("rsync: ")
        errors.append(f"{transport}: {cause}")
    health.error = "; ".join(errors) or (None if contacts else "it has only rsync")
    health.last_contact = iso(max(times)) if times else None
    return health


def _out_of_date(point: Point, now: float, is_latest: bool) -> str:
    what = "its manifest or CRL" if is_latest else "the last good copy"
    if now < point.valid_from:
        return f"{what} is not valid before {iso(point.valid_from)} (RFC 9286 §6.3)"
    return f"{what} has been stale since {iso(point.expires)} (RFC 9286 §6.3)"
