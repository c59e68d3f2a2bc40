"""Fetches payloads from one entry of `rpki.vrps`: a file, a URL, or another cache by RTR."""

import hashlib
from contextlib import suppress
from typing import IO, NamedTuple

from irrmirror.download.downloader import Downloader
from irrmirror.download.progress import Progress
from irrmirror.download.response import Validators
from irrmirror.download.rules import Rules
from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.exports import MAX_EXPORT_BYTES
from irrmirror.rpki.json_output import json_lines
from irrmirror.rpki.origin_validation import Roa
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpki.pdus import HIGHEST_VERSION, PduCodec
from irrmirror.rpki.rtr_client import Client
from irrmirror.settings import Address

MAX_FETCH_SECONDS = 600  # nothing is seen to expire meanwhile
_SILENCE_SECONDS = 30
_RTR = "rtr://"


class Fetched(NamedTuple):
    """What is known of a finished fetch. `validators` lets the next one ask only for news."""

    digest: str
    validators: Validators
    modified: float | None = None
    lifetime: float | None = None  # if the upstream says how long it may be kept


def fetch(location: str, into: IO[bytes], since: Validators, progress: Progress) -> Fetched | None:
    """Write an upstream's payloads into a file, or return None if they have not changed."""
    if is_cache(location):
        return _from_cache(location, into, since)
    rules = Rules(_SILENCE_SECONDS, seconds=MAX_FETCH_SECONDS, accepts_gzip=True)
    with Downloader(rules, progress) as downloader:
        saved = downloader.save_if_changed(location, into, since, MAX_EXPORT_BYTES)
    return Fetched(*saved) if saved else None


def is_cache(location: str) -> bool:
    """Return whether a location is that of an RTR cache, and not of a file."""
    return location.startswith(_RTR)


def cache_has_news(location: str, since: Validators, seconds: float) -> bool:
    """Return whether a cache has changed, or does within `seconds`. Raise if it cannot be asked."""
    version, session, serial = map(int, since["rtr"].split())
    return _client(location).has_news(PduCodec(version), (session, serial), seconds)


def _client(location: str) -> Client:
    address = Address.parse(location.removeprefix(_RTR))
    return Client(address, _SILENCE_SECONDS, seconds=MAX_FETCH_SECONDS)


def _from_cache(location: str, into: IO[bytes], since: Validators) -> Fetched | None:
    """Write all of a cache's payloads as JSON, or return None if they have not changed."""
    with suppress(IrrmirrorError, KeyError):  # a full answer will say what is wrong
        if not cache_has_news(location, since, seconds=0):
            return None
    answer, digest = _client(location).ask(PduCodec(HIGHEST_VERSION)), hashlib.sha256()
    roas = (Roa(payload, anchor="") for payload in answer.announced if isinstance(payload, Vrp))
    keys = (payload for payload in answer.announced if isinstance(payload, RouterKey))
    aspas = (payload for payload in answer.announced if isinstance(payload, Aspa))
    for line in json_lines(None, roas, keys, aspas):
        digest.update(line)
        into.write(line)
    position = {"rtr": f"{answer.version} {answer.session} {answer.serial}"}
    # RFC 8210 §6: its data may be kept no longer than its Expire Interval, of at least 600 s.
    lifetime = max(600, answer.timers.expire) if answer.timers else None
    return Fetched(digest.hexdigest(), position, lifetime=lifetime)
