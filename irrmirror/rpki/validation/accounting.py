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

_TOP_LEVELS = 3  # a registry's own CAs are within so many levels from the top


class Accounts:
    """The results of one run: the payloads, and the health of each trust anchor and repository.

    The walk reports each of its steps here.
    """

    def __init__(self, clock: Callable[[], float], max_depth: int, of_a_branch: Allowances) -> None:
        self.payloads, self.verified, self.stale_vrps = ValidatedPayloads(clock()), 0, 0
        self.anchors: list[AnchorHealth] = []
        self.repositories: dict[str, RepositoryHealth] = {}
        self._clock, self._max_depth, self._of_a_branch = clock, max_depth, of_a_branch
        self._reported_refusals: set[tuple[str, str]] = set()
        self._first_loss: dict[str, str] = {}  # by the name of the trust anchor
        self._anchors_with_payloads: set[str] = set()

    def anchor(self, name: str, anchor: Anchor) -> Authority | None:
        """Record a trust anchor. Return it as a CA to visit, or None if it has no certificate."""
        self.anchors.append(health := AnchorHealth(name))
        if anchor.error:
            state = "failing" if anchor.certificate else "lost"
            health.report(state, anchor.error)
        if not anchor.certificate:
            return None
        return Authority.at_the_top(anchor.certificate, health, self._of_a_branch)

    def finish(self) -> None:
        """Mark as lost each trust anchor that has lost a CA and yields no payload at all."""
        for anchor in self.anchors:
            loss = self._first_loss.get(anchor.name)
            if loss and anchor.name not in self._anchors_with_payloads:
                anchor.report("lost", f"it yields no payload: {loss}")

    def refuse(self, authority: Authority, why: str) -> None:
        """Record that a CA is left out. Each reason is listed only once for each repository."""
        health, folder = self.repositories[authority.listed_under], authority.publication.folder
        health.points_lost += 1
        if (health.uri, why) not in self._reported_refusals:
            self._reported_refusals.add((health.uri, why))
            health.problems.add(POINT, folder, why)
        self._first_loss.setdefault(authority.anchor.name, f"{folder}: {why}")
        if authority.is_at_home:
            authority.anchor.report("lost", why)

    def fetched(self, authority: Authority, contacts: list[tuple[str, Contact]]) -> Authority:
        """Record how the fetch of a CA's repository went. Return the CA with that noted in it.

        `contacts` has the transports that have been tried, in the order of preference.
        """
        if (uri := authority.repository) not in self.repositories:
            self.repositories[uri] = _health_of(uri, contacts)
        health, own_error = self.repositories[uri], None
        if health.transport and all(contact.error for _, contact in contacts):
            own_error = _health_of(uri, contacts).error  # other CAs here use another rsync module
        if authority.is_at_home and (own_error or not health.transport):
            message = f"{uri} cannot be fetched: {own_error or health.error}"
            authority.anchor.report("failing", message)
        return authority._replace(listed_under=uri, fetch_error=own_error)

    def point(self, authority: Authority, outcome: Outcome) -> Iterator[Authority]:
        """Judge a CA's publication point, take its payloads, and yield the CAs below it."""
        health, point, now = self.repositories[authority.listed_under], outcome.point, self._clock()
        if point and authority.is_at_home and point.repository != authority.repository:
            authority = authority.as_a_branch()  # anyone can name the anchor's repository
        if authority.fetch_error:
            outcome = outcome._replace(failure=f"it cannot be fetched: {authority.fetch_error}")
        own_contact = point.contact if point else None
        contact = own_contact or outcome.contact or authority.contact
        self.verified += outcome.verified
        health.points += 1
        findings = point.findings if point else []
        load = 1 + sum(1 + len(finding.products) for finding in findings)
        authority.budget.charge(Cost.LOAD, load)
        if not (point and point.valid_from <= now <= point.expires):
            self._report_lost_point(authority, health, outcome, contact)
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
        certificates = list(self._judge_files(parent, health, point, now))
        yield from self._children(parent, certificates)

    def _children(self, parent: Authority, certificates: list[Finding]) -> Iterator[Authority]:
        """Yield the CA of each certificate, as far as the budgets allow."""
        has_siblings = len(certificates) > 1
        for certificate in certificates:
            expires = min(parent.expires, certificate.not_after)
            child = parent.child(certificate.products[0], expires, has_siblings)
            # A CA that inherits is small to publish, and as costly to check as its parent.
            ranges = sum(len(runs or ()) for runs in child.issuer.resources) // 2
            child.budget.charge(Cost.LOAD, ranges)
            if refusal := child.budget.refusal((Cost.LOAD,)):
                self.refuse(child, refusal)
                if parent.budget.refusal((Cost.LOAD,)):
                    return
            else:
                yield child

    def _judge_files(
        self, parent: Authority, health: RepositoryHealth, point: Point, now: float
    ) -> Iterator[Finding]:
        """Count the valid and invalid files, take the payloads, and yield the CA certificates."""
        folder = parent.publication.folder
        for finding in point.findings:
            refusal = finding.refusal
            if not refusal and finding.kind:
                refusal = self._reason_to_refuse(parent, finding, now)
            if refusal:
                health.invalid += 1
                health.problems.add(OBJECT, folder + finding.name, refusal, parent.contact)
                if finding.name.endswith(".cer"):
                    loss = f"{folder}{finding.name}: {refusal}"
                    self._first_loss.setdefault(parent.anchor.name, loss)
            elif finding.kind:
                health.valid += 1
                for warning in finding.warnings:
                    health.problems.add(WARNING, folder + finding.name, warning)
                if finding.kind == "ca":
                    yield finding
                elif finding.kind != "contact":
                    self._take_payloads(parent, health, finding)

    def _report_lost_point(
        self, authority: Authority, health: RepositoryHealth, outcome: Outcome, contact: str | None
    ) -> None:
        """Record that a publication point has no copy that is valid now."""
        reasons, point = [outcome.failure] if outcome.failure else [], outcome.point
        if outcome.failure == NO_MANIFEST and not (health.transport or point):
            reasons = ["its repository cannot be fetched"]
        if point:
            reasons.append(_out_of_date(point, self._clock(), is_latest=not reasons))
            if authority.is_at_home:  # elsewhere, abandoned CAs would raise the alarm for ever
                roas = (finding for finding in point.findings if finding.kind == "vrp")
                self.stale_vrps += sum(len(roa.products) for roa in roas)
        health.points_lost += 1
        uri, message = authority.publication.manifests[0], "; ".join(reasons)
        health.problems.add(POINT, uri, message, contact)
        names = [finding.name for finding in point.findings] if point else []
        has_children = outcome.lists_certificates or any(name.endswith(".cer") for name in names)
        is_near_the_top = authority.is_at_home and len(authority.ancestors) < _TOP_LEVELS
        cause = message if health.transport else f"{message}: {health.error}"
        loss = f"{uri}: {cause}"
        if contact:
            loss += f"; contact: {contact}"
        self._first_loss.setdefault(authority.anchor.name, loss)
        if not authority.ancestors or (is_near_the_top and has_children):
            authority.anchor.report("lost", loss)

    def _reason_to_refuse(self, parent: Authority, finding: Finding, now: float) -> str | None:
        """Return why a verified file does not count now, or None if it does."""
        try:
            paths.check_in_date(finding.not_before, finding.not_after, now)
        except Invalid as error:
            return str(error)
        if finding.is_revoked:
            return str(paths.revoked())
        if finding.kind == "ca":
            ski = bytes.fromhex(finding.products[0][1])
            if ski in (*parent.ancestors, parent.issuer.ski):
                return "it certifies a key that is above it, which makes a loop (RFC 6487 §7.2)"
            if len(parent.ancestors) >= self._max_depth:
                return f"it is more than {self._max_depth} CAs below its trust anchor (local limit)"
        return None

    def _take_payloads(self, parent: Authority, health: RepositoryHealth, finding: Finding) -> None:
        provenance = min(parent.expires, finding.not_after), parent.anchor.name
        self.payloads.add(finding.kind, finding.products, provenance)
        self._anchors_with_payloads.add(parent.anchor.name)
        if finding.kind == "vrp":
            health.vrps += len(finding.products)
            parent.anchor.vrps += len(finding.products)


def _health_of(uri: str, contacts: list[tuple[str, Contact]]) -> RepositoryHealth:
    """Sum up the attempts to fetch a repository, up to the first transport that has worked."""
    health, errors, success_times = RepositoryHealth(uri), [], []
    for address, contact in contacts:
        transport = "rsync" if address.startswith("rsync:") else "rrdp"
        health.seconds += contact.seconds
        if contact.succeeded_at:
            success_times.append(contact.succeeded_at)
        for warning in contact.warnings:
            health.problems.add(WARNING, address, warning)
        if contact.error is None:
            health.transport, health.serial = transport, contact.serial
            break
        cause = contact.error.removeprefix("rsync: ")
        errors.append(f"{transport}: {cause}")
    health.error = "; ".join(errors) or (None if contacts else "it has only rsync")
    health.last_contact = iso(max(success_times)) if success_times else None
    return health


def _out_of_date(point: Point, now: float, is_latest: bool) -> str:
    what = "its manifest or CRL" if is_latest else "the last good copy"
    if now < point.valid_from:
        return f"{what} is not valid before {iso(point.valid_from)} (RFC 9286 §6.3)"
    return f"{what} has been stale since {iso(point.expires)} (RFC 9286 §6.3)"
