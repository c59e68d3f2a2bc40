"""The timestamps (RFC 2769 §7.1), durations (§5.1) and dates (RFC 2622 §2) of RPSL."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError

_CLOCK = r"([0-9]{2}):([0-5][0-9]):([0-5][0-9]|60)"
_TIMESTAMP = re.compile(rf"([0-9]{{8}}) {_CLOCK} ?([+-]?)([01][0-9]|2[0-3]):?([0-5][0-9])")
_DURATION = re.compile(rf"([0-9]{{1,4}}) {_CLOCK}")
_DATE = re.compile(r"(19[7-9][0-9]|2[0-9]{3})([0-9]{2})([0-9]{2})")


@lru_cache(maxsize=64)
def parse_date(text: str) -> datetime:
    """Read `YYYYMMDD` as midnight UTC."""
    if match := _DATE.fullmatch(text):
        with suppress(ValueError):
            return datetime(int(match[1]), int(match[2]), int(match[3]), tzinfo=UTC)
    raise RpslError(f"{quoted(text)} is not a date of the form YYYYMMDD")


def parse_timestamp(text: str) -> datetime:
    """Read `YYYYMMDD hh:mm:ss +hh:mm`, and return it in UTC."""
    match = _TIMESTAMP.fullmatch(text)
    if match is None or int(match[2]) > 23:
        raise RpslError(f"{quoted(text)} is not a timestamp of the form YYYYMMDD hh:mm:ss +hh:mm")
    clock = 3600 * int(match[2]) + 60 * int(match[3]) + int(match[4])
    offset = 3600 * int(match[6]) + 60 * int(match[7])
    return parse_date(match[1]) + timedelta(0, clock + (offset if match[5] == "-" else -offset))


def format_timestamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y%m%d %H:%M:%S} +00:00"


def parse_duration(text: str) -> timedelta:
    """Read `dddd hh:mm:ss`, in which `dddd` is days."""
    match = _DURATION.fullmatch(text)
    if match is None:
        raise RpslError(f"{quoted(text)} is not a duration of the form dddd hh:mm:ss")
    days, hours, minutes, seconds = map(int, match.groups())
    return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def format_iso(moment: datetime) -> str:
    """Write a time in ISO 8601 and UTC, for people and for JSON."""
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def parse_moment(text: str) -> datetime:
    """Read a time in ISO 8601, as people type it. Without an offset it is UTC."""
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise RpslError(f"{quoted(text)} is not a time such as 2026-01-05T12:00:00Z") from None
