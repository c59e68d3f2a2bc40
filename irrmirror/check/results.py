"""How grave each thing in a node's status is, in the terms of monitoring plug-ins."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

from irrmirror.reports.status import NodeStatus, SourceStatus
from irrmirror.rpsl.times import format_iso

NOTICE_OF_EXPIRY = timedelta(days=14)


class Level(IntEnum):
    """The exit statuses of monitoring plug-ins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class Result(NamedTuple):
    """What one test has found."""

    level: Level
    subject: str
    text: str


_STATES = {
    "current": Level.OK,
    "behind": Level.OK,  # for a moment at a time; a lasting gap has a notice, or ends in expiry
    "empty": Level.WARNING,
    "waiting": Level.WARNING,
    "failing": Level.WARNING,
}


def judge_status(status: NodeStatus, now: datetime) -> Iterator[Result]:
    """Yield what the status report alone shows, without the settings or the database."""
    for name, source in status.sources.items():
        expiries = [key.expires for key in source.trusted_keys]
        if expiries and None not in expiries:
            yield from judge_expiry(f"the last key of {name}", max(filter(None, expiries)), now)
        text = "; ".join([f"{source.state} at {source.sequence}", *source.notices])
        yield Result(_level_of(source), name, text)
    while_waiting = Level.CRITICAL if status.node.running else Level.WARNING
    yield from (Result(while_waiting, "queries", text) for text in status.queries.notices)
    yield from (Result(Level.WARNING, "RTR", text) for text in status.rtr.notices)
    if rpki := status.rpki:
        text = "; ".join([f"{rpki.state} with {rpki.vrps:,} VRPs", *rpki.notices])
        yield Result(_STATES.get(rpki.state, Level.CRITICAL), "RPKI", text)


def _level_of(source: SourceStatus) -> Level:
    if source.expired:
        return Level.CRITICAL
    level = _STATES.get(source.state, Level.CRITICAL)
    if source.alarms or source.held or source.warnings:
        return max(level, Level.WARNING)
    return level


def judge_expiry(what: str, expires: datetime, now: datetime) -> Iterator[Result]:
    """Yield a result if a key or a certificate has expired, or soon will."""
    if expires < now:
        yield Result(Level.CRITICAL, "keys", f"{what} expired at {format_iso(expires)}")
    elif expires < now + NOTICE_OF_EXPIRY:
        yield Result(Level.WARNING, "keys", f"{what} expires at {format_iso(expires)}")
