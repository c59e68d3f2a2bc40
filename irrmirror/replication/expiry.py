"""How long a silent repository stays authoritative (RFC 2769 §5.1)."""

from contextlib import suppress
from datetime import timedelta

from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.times import parse_duration
from irrmirror.rpsl.versions import View

# For a repository that states none: twice the longest heartbeat interval that §7.3.2 allows.
DEFAULT_EXPIRE = timedelta(days=2)


_DEFAULT_HEARTBEAT = timedelta(hours=1)


def expire_of(name: str, view: View) -> timedelta:
    stated = _stated(name, view, "expire")
    return DEFAULT_EXPIRE if stated is None else stated


def heartbeat_interval_of(name: str, view: View) -> timedelta:
    """§7.3.2: it has to be less than a day."""
    interval = _stated(name, view, "heartbeat-interval") or _DEFAULT_HEARTBEAT
    return min(interval, timedelta(hours=23))


def _stated(name: str, view: View, attribute: str) -> timedelta | None:
    """A duration in a repository's own `repository` object."""
    if repository := view.get(ObjectId("repository", name)):
        with suppress(RpslError):
            return parse_duration(repository.obj.require(attribute))
    return None
