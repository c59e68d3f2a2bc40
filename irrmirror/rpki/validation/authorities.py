"""A CA as the walk meets it: what it holds, where it publishes, and what it takes from above."""

from typing import Any, NamedTuple

from irrmirror.rpki.objects.certificates import Certificate
from irrmirror.rpki.objects.extensions import Publication
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.resources import Resources
from irrmirror.rpki.validation.budgets import Allowances, Budget, Cost
from irrmirror.rpki.validation.health import AnchorHealth


class Authority(NamedTuple):
    issuer: Issuer
    publication: Publication
    anchor: AnchorHealth
    budget: Budget
    of_a_branch: Allowances
    expires: int  # of all that is above it
    is_at_home: bool = True  # in its anchor's repository, as are all above it
    ancestors: tuple[bytes, ...] = ()  # their SKIs
    contact: str | None = None
    listed_under: str = ""  # its parent's repository, until its own has been tried
    fetch_error: str | None = None  # one that others in its repository do not have

    @classmethod
    def at_the_top(
        cls, certificate: Certificate, anchor: AnchorHealth, of_a_branch: Allowances
    ) -> "Authority":
        assert certificate.publication
        issuer, ends = Issuer.of(certificate, certificate.resources), certificate.not_after
        budget = Budget({Cost.LOAD: of_a_branch[Cost.LOAD]})
        return cls(issuer, certificate.publication, anchor, budget, of_a_branch, ends)

    @property
    def repository(self) -> str:
        return self.publication.notify or self.repository_uris(("rsync",))[0]

    def repository_uris(self, schemes: tuple[str, ...]) -> list[str]:
        folder, _, notify = self.publication
        uris = {"https": notify, "rsync": "/".join(folder.split("/", 4)[:4]) + "/"}
        return [uri for scheme in schemes if (uri := uris[scheme])]

    def child(self, product: list[Any], expires: int, has_siblings: bool) -> "Authority":
        key, ski, subject, claimed, where = product
        resources = Resources(*claimed).under(self.issuer.resources)
        child = self._replace(
            issuer=Issuer(bytes.fromhex(key), bytes.fromhex(ski), subject, resources),
            publication=Publication(*where),
            expires=expires,
            fetch_error=None,
            ancestors=(*self.ancestors, self.issuer.ski),
        )
        if self.is_at_home:
            return child if self._shares_its_home(child.publication) else child.as_a_branch()
        return child._replace(budget=self.budget.part()) if has_siblings else child

    def as_a_branch(self) -> "Authority":
        return self._replace(budget=Budget(self.of_a_branch), is_at_home=False)

    def _shares_its_home(self, child: Publication) -> bool:
        """By both transports, or the fall-back would let a stranger in."""
        own = self.publication
        is_first_with_rrdp = not (self.ancestors or own.notify)
        has_same_host = child.folder.split("/", 3)[2] == own.folder.split("/", 3)[2]
        return has_same_host and (child.notify == own.notify or is_first_with_rrdp)
