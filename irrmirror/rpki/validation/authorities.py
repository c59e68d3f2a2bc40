"""A CA as the walk meets it: what it holds, where it publishes, and what it takes from above."""

from typing import Any, NamedTuple

from irrmirror.rpki.objects.certificates import Certificate
from irrmirror.rpki.objects.extensions import Publication
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.resources import Resources
from irrmirror.rpki.validation.budgets import Allowances, Budget, Cost
from irrmirror.rpki.validation.health import AnchorHealth


class Authority(NamedTuple):
    """One CA, with what it takes over from the CAs above it."""

    issuer: Issuer
    publication: Publication
    anchor: AnchorHealth
    budget: Budget
    of_a_branch: Allowances
    expires: int  # when the first thing on its path from the trust anchor expires
    is_at_home: bool = True  # it and all CAs above it publish in the trust anchor's repository
    ancestors: tuple[bytes, ...] = ()  # their SKIs
    contact: str | None = None
    listed_under: str = ""  # its parent's repository, until its own has been tried
    fetch_error: str | None = None  # an error that other CAs in its repository do not have

    @classmethod
    def at_the_top(
        cls, certificate: Certificate, anchor: AnchorHealth, of_a_branch: Allowances
    ) -> "Authority":
        """Return the CA of a trust anchor's certificate. Of its costs, only the load is limited."""
        assert certificate.publication
        issuer, expires = Issuer.of(certificate, certificate.resources), certificate.not_after
        budget = Budget({Cost.LOAD: of_a_branch[Cost.LOAD]})
        return cls(issuer, certificate.publication, anchor, budget, of_a_branch, expires)

    @property
    def repository(self) -> str:
        """The URI that names its repository: the RRDP notification, or else the rsync module."""
        return self.publication.notify or self.repository_uris(("rsync",))[0]

    def repository_uris(self, schemes: tuple[str, ...]) -> list[str]:
        """Return its repository's URI for each of `schemes` that it offers, in that order."""
        folder, _, notify = self.publication
        module = "/".join(folder.split("/", 4)[:4]) + "/"  # rsync://host/module/
        uris = {"https": notify, "rsync": module}
        return [uri for scheme in schemes if (uri := uris[scheme])]

    def child(self, product: list[Any], expires: int, has_siblings: bool) -> "Authority":
        """Return a CA that this one has certified, with the budget that it is due.

        `product` is what the `Finding` of the child's certificate holds.
        """
        key, ski, subject, claimed, publication = product
        resources = Resources(*claimed).under(self.issuer.resources)
        child = self._replace(
            issuer=Issuer(bytes.fromhex(key), bytes.fromhex(ski), subject, resources),
            publication=Publication(*publication),
            expires=expires,
            fetch_error=None,
            ancestors=(*self.ancestors, self.issuer.ski),
        )
        if self.is_at_home:
            return child if self._has_same_repository(child.publication) else child.as_a_branch()
        return child._replace(budget=self.budget.part()) if has_siblings else child

    def as_a_branch(self) -> "Authority":
        """Return this CA as the start of a branch, which has a whole budget of its own."""
        return self._replace(budget=Budget(self.of_a_branch), is_at_home=False)

    def _has_same_repository(self, child: Publication) -> bool:
        """Return whether a child publishes in the same repository as this CA.

        Both transports have to agree, or the fall-back to rsync would let a stranger in.
        """
        own = self.publication
        is_first_with_rrdp = not (self.ancestors or own.notify)
        has_same_host = child.folder.split("/", 3)[2] == own.folder.split("/", 3)[2]
        return has_same_host and (child.notify == own.notify or is_first_with_rrdp)
