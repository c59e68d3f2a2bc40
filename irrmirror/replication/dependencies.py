"""Turns `auth-dependency` claims into views of other repositories (RFC 2769 §7.3 step 7, §7.5).

Only what every mirror can see goes into a verdict: the other log up to the claimed number. A claim
that later entries of that log contradict raises an alarm instead; see `alarms`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from irrmirror.authorization.findings import Refused
from irrmirror.rpsl.versions import View
from irrmirror.sources.expiry import expire_of
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, snapshots, sources, summaries
from irrmirror.store.snapshots import Snapshot
from irrmirror.store.sources import SourceState
from irrmirror.wire.body import Dependency

CLOCK_TOLERANCE = timedelta(hours=1)


@dataclass(frozen=True, slots=True)
class Wait:
    """The reason why no verdict can be reached yet, and the dependency that is awaited, if any."""

    reason: str
    awaited: Dependency | None = None


@dataclass(frozen=True, slots=True)
class Moment:
    """Another repository as it was at one sequence number."""

    view: View
    expire: timedelta
    reached: datetime | None  # when the repository issued this number
    hidden_by: Snapshot | None  # if the number is from before it; `view` then shows the snapshot


class OtherRepositories:
    """Reads the repositories that transactions depend on.

    It caches what it has read, so use one for no longer than a batch.
    """

    def __init__(self, connection: Connection, configured: Mapping[str, Source]) -> None:
        self._connection = connection
        self._configured = configured
        self._states: dict[str, SourceState] = {}
        self._moments: dict[tuple[str, int], Moment] = {}

    def wait_for(self, claim: Dependency) -> Wait | None:
        """Return why this dependency cannot be looked up yet, or None if it can."""
        needs = f"it depends on {claim.source} {claim.sequence}"
        if claim.source not in self._configured:
            return Wait(f"{needs}, and {claim.source} is not a configured source", claim)
        if self._configured[claim.source].settings.keep_classes is not None:
            return Wait(f"{needs}, of which we keep only some classes")
        state = self.state(claim.source)
        if state.is_local and not self._configured[claim.source].is_replicated:
            return Wait(f"{needs}, which we follow by other means, under numbers of our own")
        if not state.started or state.sequence < claim.sequence:
            return Wait(f"{needs}, which we have not reached", claim)
        return None

    def as_claimed(self, claim: Dependency, time: datetime) -> Moment | Refused:
        """Return the repository at the claimed number, unless the claim does not fit `time`."""
        moment = self.moment(claim.source, claim.sequence)
        subject = f"its dependency on {claim.source} {claim.sequence}"
        age = time - claim.timestamp
        if age > moment.expire:
            return Refused(
                f"{subject} was {age} old, and {claim.source} expires in {moment.expire}"
            )
        if -age > max(moment.expire, CLOCK_TOLERANCE):
            return Refused(f"{subject} is dated {-age} after the transaction itself")
        if moment.reached and moment.reached - claim.timestamp > CLOCK_TOLERANCE:
            return Refused(f"{subject} is dated before {claim.source} issued that number")
        if moment.hidden_by and time - moment.hidden_by.timestamp > 2 * moment.expire:
            return Refused(
                f"{subject} is from before our snapshot, more than twice {claim.source}'s expire "
                "after that snapshot was taken"
            )
        return moment

    def private_classes(self, name: str) -> Collection[str]:
        return self._configured[name].settings.private_classes

    def at_head(self, name: str) -> tuple[View, timedelta]:
        """Return a repository as we have it now, and its `expire`."""
        moment = self.moment(name, self.state(name).sequence)
        return moment.view, moment.expire

    def state(self, name: str) -> SourceState:
        if name not in self._states:
            self._states[name] = sources.read(self._connection, name)
        return self._states[name]

    def moment(self, name: str, sequence: int) -> Moment:
        """Return a repository at a sequence number, or at the snapshot that hides that number."""
        if (name, sequence) not in self._moments:
            state = self.state(name)
            snapshot = snapshots.hiding(self._connection, state, sequence)
            view = StoredView(self._connection, state, snapshot.sequence if snapshot else sequence)
            reached = summaries.time_at(self._connection, state.id, sequence)
            self._moments[name, sequence] = Moment(view, expire_of(name, view), reached, snapshot)
        return self._moments[name, sequence]
