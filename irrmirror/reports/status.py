"""How a node is: its sources, keys, peers, downloads and routers."""

from typing import Literal

from irrmirror.reports.base import Report, Time
from irrmirror.reports.rpki import RpkiStatus


class Position(Report):
    """A sequence number of a source."""

    source: str
    sequence: int


class LastHeartbeat(Report):
    """What a repository last said of itself."""

    sequence: int
    timestamp: Time


class AlarmReport(Report):
    """Something that a person has yet to acknowledge."""

    kind: str
    sequence: int
    message: str


class KeyStatus(Report):
    """One key of a repository, in the states of RFC 5011."""

    fingerprint: str
    state: str
    basis: str
    since: Time
    hold_down_ends: Time | None
    seconds_left: int | None
    last_sequence: int | None  # that a revoked key still signs
    expires: Time | None
    reason: str

    @property
    def is_trusted(self) -> bool:
        return self.state in ("Valid", "Missing")


class SourceStatus(Report):
    """Where one source stands. The fields from `serial` on are those of ordinary registries."""

    sequence: int
    held: int
    failed: int
    objects: int
    dropped: int
    forks: int
    lag: int | None
    state: str
    timestamp: Time | None
    last_heard: Time | None
    expired: bool
    halted: str | None
    waiting_for: Position | None
    needs_snapshot: bool
    heartbeat: LastHeartbeat | None
    alarms: list[AlarmReport]
    notices: list[str]
    warnings: list[str]
    authoritative: bool
    held_submissions: int
    served_serial: int
    pruned: int
    keys: list[KeyStatus]

    serial: int | None = None
    newest_serial: int | None = None
    last_contact: Time | None = None
    last_change: Time | None = None
    error: str | None = None
    drift: int = 0
    set_aside: int = 0

    @property
    def trusted_keys(self) -> list[KeyStatus]:
        return [key for key in self.keys if key.is_trusted]


class PeerStatus(Report):
    """A peer that the node dials (`out`), or that has connected to it (`in`)."""

    address: str
    direction: Literal["in", "out"]
    state: str


class RouterStatus(Report):
    """A router that is connected by RTR."""

    address: str
    transport: str
    data: str  # RPKI, or the registries that it is sent
    version: int
    serial: int | None
    current: bool


class DownloadStatus(Report):
    """A download that is under way, with its sizes in bytes."""

    source: str
    location: str
    received: int
    size: int | None


class QueryStatus(Report):
    """The sources without which queries are not answered."""

    waiting_for: list[str]
    notices: list[str]


class RtrStatus(Report):
    """Trouble with routers and their listeners."""

    notices: list[str]


class NodeIdentity(Report):
    """The node itself. Only the node says whether it is `read_only`."""

    name: str
    version: str
    running: bool
    read_only: bool = False


class NodeStatus(Report):
    """All that `status` reports. Only the node itself can list its `routers`."""

    node: NodeIdentity
    sources: dict[str, SourceStatus]
    peers: list[PeerStatus]
    rpki: RpkiStatus | None
    downloads: list[DownloadStatus]
    rtr: RtrStatus
    queries: QueryStatus
    routers: list[RouterStatus] = []
