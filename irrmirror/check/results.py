"""How grave each thing in a node's status is, in the terms of monitoring plug-ins."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from enum import IntEnum
from typing import Any, NamedTuple

from irrmirror.rpsl.times import format_iso, parse_moment

NOTICE_OF_EXPIRY = timedelta(days=14)


class Level(IntEnum):
    """The exit statuses of monitoring plug-ins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class Result(NamedTuple):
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


def judge_status(status: dict[str, Any], now: datetime) -> Iterator[Result]:
    """Yield what the status report alone shows, without the settings or the database."""
    for name, source in status["sources"].items():
        trusted = trusted_keys(source)
        if trusted and all(key["expires"] for key in trusted):
            last = parse_moment(max(key["expires"] for key in trusted))
            yield from judge_expiry(f"the last key of {name}", last, now)
        said = "; ".join([f"{source['state']} at {source['sequence']}", *source["notices"]])
        yield Result(_level_of(source), name, said)
    while_waiting = Level.CRITICAL if status["node"]["running"] else Level.WARNING
    yield from (Result(while_waiting, "queries", text) for text in status["queries"]["notices"])
    yield from (Result(Level.WARNING, "RTR", text) for text in status["rtr"]["notices"])
    if rpki := status["rpki"]:
        said = "; ".join([f"{rpki['state']} with {rpki['vrps']:,} VRPs", *rpki["notices"]])
        yield Result(_STATES.get(rpki["state"], Level.CRITICAL), "RPKI", said)


def _level_of(source: dict[str, Any]) -> Level:
    if source["expired"]:
        return Level.CRITICAL
    level = _STATES.get(source["state"], Level.CRITICAL)
    if source["alarms"] or source["held"] or source["warnings"]:
        return max(level, Level.WARNING)
    return level


def trusted_keys(source: dict[str, Any]) -> list[dict[str, Any]]:
    return [key for key in source["keys"] if key["state"] in ("Valid", "Missing")]


def judge_expiry(what: str, expires: datetime, now: datetime) -> Iterator[Result]:
    """Yield a result if a key or a certificate has expired, or soon will."""
    if expires < now:
        yield Result(Level.CRITICAL, "keys", f"{what} expired at {format_iso(expires)}")
    elif expires < now + NOTICE_OF_EXPIRY:
        yield Result(Level.WARNING, "keys", f"{what} expires at {format_iso(expires)}")
