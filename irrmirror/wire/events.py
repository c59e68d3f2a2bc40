"""What one peer can say to another."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

TransferMethod = Literal["plain", "gzip"]
CommitStatus = Literal["succeeded", "error", "held"]


@dataclass(frozen=True, slots=True)
class Transmission:
    """A transaction as it travels (§7.3)."""

    method: TransferMethod
    payload: bytes


@dataclass(frozen=True, slots=True)
class Request:
    """A `transaction-request` for a range of sequence numbers (§7.3.1). An absent end is open."""

    source: str
    begin: int | None = None
    end: int | None = None


@dataclass(frozen=True, slots=True)
class Response:
    """A `transaction-response`: the peer has sent everything that it had of `request`."""

    request: Request


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """A repository's sign of life (§7.3.2). It is passed on unmodified, so `text` is kept."""

    source: str
    sequence: int
    timestamp: datetime
    text: bytes


@dataclass(frozen=True, slots=True)
class CommitRequest:
    """A `commit-request`, which asks a peer for its verdict on one transaction (§7.4)."""

    source: str
    sequence: int


@dataclass(frozen=True, slots=True)
class CommitResponse:
    """A `commit-response`: a peer's verdict on the transaction that `request` names (§7.4)."""

    request: CommitRequest
    status: CommitStatus
    reason: str = ""


@dataclass(frozen=True, slots=True)
class Unknown:
    """A well-formed meta-object of some extension."""

    name: str


Event = Transmission | Request | Response | Heartbeat | CommitRequest | CommitResponse | Unknown
