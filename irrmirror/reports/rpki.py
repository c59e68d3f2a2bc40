"""How the RPKI's data is, and what it says of a route."""

from typing import Literal

from irrmirror.reports.base import Report, Time

ValidationState = Literal["valid", "invalid", "not_found"]


class Problem(Report):
    """A fault in an RPKI repository. Its `weight` is what it costs: a `point`, an `object`, or
    nothing if it is a `warning`."""

    weight: str
    uri: str
    message: str
    contact: str | None
    count: int = 1  # of the files that have this same warning

    @property
    def is_warning(self) -> bool:
        return self.weight == "warning"

    def __str__(self) -> str:
        contact = f"; contact: {self.contact}" if self.contact else ""
        others = f" (and {self.count - 1:,} more)" if self.count > 1 else ""
        return f"{self.uri}{others}: {self.message}{contact}"


class AnchorStatus(Report):
    """How a trust anchor has fared in the last validation run."""

    name: str
    state: str
    vrps: int
    error: str | None


class RepositoryStatus(Report):
    """How an RPKI repository has fared in the last validation run."""

    uri: str
    state: str
    transport: str | None
    serial: int | None
    last_contact: Time | None
    seconds: float
    error: str | None
    points: int
    points_kept: int
    points_lost: int
    valid: int
    invalid: int
    vrps: int
    problems: list[Problem]


class ValidationStatus(Report):
    """The last run of the node's own validator."""

    finished: Time | None
    seconds: float
    verified: int  # files
    anchors: list[AnchorStatus]
    repositories: list[RepositoryStatus]


class RpkiStatus(Report):
    """The payloads that routers and queries get."""

    state: str
    vrps: int
    router_keys: int
    aspas: int
    expired: int
    dropped: int
    generated: Time | None
    last_contact: Time | None
    error: str | None
    notices: list[str]
    validation: ValidationStatus | None


class CoveringRoa(Report):
    """A ROA that covers a route. `mismatch` says why it does not match, if it does not."""

    prefix: str
    max_length: int
    origin: str
    trust_anchor: str
    mismatch: str | None


class Validity(Report):
    """A route's state by RFC 6811, with the ROAs that it rests on."""

    prefix: str
    origin: str
    state: ValidationState
    roas: list[CoveringRoa]
