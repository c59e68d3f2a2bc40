"""The routes of the JSON API, version 1, and IRRd's whois over HTTP."""

import re
from collections.abc import Callable
from functools import cache, partial

from irrmirror.dialect.session import Session
from irrmirror.reports.base import Report
from irrmirror.reports.filters import Expansion, Ways
from irrmirror.reports.objects import History, ObjectList, ObjectReport
from irrmirror.reports.rpki import Validity
from irrmirror.reports.status import NodeStatus
from irrmirror.reports.transactions import Explanation, VerdictList
from irrmirror.rpsl.integrity import Integrity
from irrmirror.web.answers import MOST_LISTED, USUALLY_LISTED, Answers
from irrmirror.web.openapi import Content, Operation, Parameter, describe
from irrmirror.web.routing import Parameters, Response, Router, json_response

_INTEGER, _BOOLEAN = {"type": "integer"}, {"type": "boolean"}

SOURCE = Parameter("source", "A configured source.")
CLASS = Parameter("class", "Such as route or as-set.")
KEY = Parameter("key", "For a route, prefix and origin joined: 192.0.2.0/24AS64500.")
SET = Parameter("set", "An as-set, a route-set or an AS number. SOURCE::NAME picks a source.")
SEQUENCE = Parameter("sequence", "A sequence number of the source.", _INTEGER)
SOURCES = Parameter("sources", "Sources and aliases with commas between, the preferred first.")
AT = Parameter("at", "A time (2026-01-05T12:00:00Z), one ago (7d), or SOURCE:SEQUENCE.")
MIN_INTEGRITY = Parameter("min_integrity", "Objects below it do not count.", {"enum": [*Integrity]})
WITH_INVALID = Parameter("with_invalid", "Also the routes that the RPKI calls invalid.", _BOOLEAN)
TERM = Parameter("q", "What to look for.", is_required=True)
ATTRIBUTE = Parameter("attribute", "Find the objects that name q in this one, such as origin.")
CLASSES = Parameter("class", "Only these classes, with commas between.")
UNTIL = Parameter("until", "The newest version to list.", _INTEGER)
FAMILY = Parameter("family", "Only prefixes of this IP version.", {"enum": [4, 6]})
PREFIX = Parameter("prefix", "Such as 192.0.2.0/24.", is_required=True)
ORIGIN = Parameter("origin", "Such as AS64500.", is_required=True)
FROM = Parameter("from", "The first to list. Without it, the newest are listed.", _INTEGER)
LIMIT = Parameter(
    "limit", "How many to list.", _INTEGER | {"default": USUALLY_LISTED, "maximum": MOST_LISTED}
)
FAILED = Parameter("failed", "Only those that failed.", _BOOLEAN)
TEXT = Parameter("text", "Add text and forks.", _BOOLEAN)
AFTER = Parameter("after", "SOURCE:SEQUENCE, with commas between. Last-Event-ID overrides it.")
SCOPE = SOURCES, AT, MIN_INTEGRITY

# Each of these is answered by the method of `Answers` that has its name. Some need only the
# store, and have to work while the sources are being indexed.
_FROM_THE_STORE = [
    Operation("status", "/v1/status", "Where each source stands, and the peers", [], NodeStatus),
    Operation(
        "history",
        "/v1/history/{source}/{class}/{key}",
        "Up to 100 versions of an object",
        [SOURCE, CLASS, KEY, UNTIL],
        History,
    ),
    Operation(
        "verdicts",
        "/v1/transactions/{source}",
        "Transactions and their verdicts",
        [SOURCE, FROM, LIMIT, FAILED],
        VerdictList,
    ),
    Operation(
        "explain",
        "/v1/transactions/{source}/{sequence}",
        "Who allowed each change, or why it failed or waits",
        [SOURCE, SEQUENCE, TEXT],
        Explanation,
    ),
]
_FROM_THE_INDEXES = [
    Operation(
        "search",
        "/v1/objects",
        "What covers a prefix or an AS number, or has a key",
        [TERM, ATTRIBUTE, CLASSES, *SCOPE, WITH_INVALID],
        ObjectList,
    ),
    Operation(
        "object",
        "/v1/objects/{source}/{class}/{key}",
        "One object",
        [SOURCE, CLASS, KEY, AT, MIN_INTEGRITY, WITH_INVALID],
        ObjectReport,
    ),
    Operation(
        "expand",
        "/v1/sets/{set}",
        "The AS numbers and prefixes of a set",
        [SET, FAMILY, *SCOPE],
        Expansion,
    ),
    Operation(
        "why",
        "/v1/sets/{set}/why",
        "Up to 20 chains of objects that let a prefix into a set",
        [SET, PREFIX, *SCOPE],
        Ways,
    ),
    Operation(
        "validity",
        "/v1/validity",
        "A route's state by RFC 6811, with up to 20 of the ROAs that cover it",
        [PREFIX, ORIGIN],
        Validity,
    ),
]
# These give no report, and have handlers of their own.
_OTHERS = [
    Operation(
        "vrps",
        "/v1/vrps",
        "All payloads, laid out as rpki-client's JSON; with an ETag, and gzipped on request",
        [],
        Content(
            "application/json",
            {"type": "object", "required": ["metadata", "roas", "bgpsec_keys", "aspas"]},
        ),
    ),
    Operation(
        "events",
        "/v1/events",
        "The events start, transaction and snapshot, whose ids resume the stream",
        [SOURCES, AFTER],
        Content("text/event-stream"),
    ),
    Operation(
        "whois",
        "/v1/whois/",
        "A whois query; 204 if nothing is found, and errors in plain text",
        [TERM, *SCOPE],
        Content("text/plain"),
    ),
]
# How Klein writes those parts of a path that it cannot take as they are.
_PATH_PARTS = {"class": "class_name", "key": "path:key", "set": "name"}


def add_api(router: Router, answers: Answers) -> None:
    """Add the API's routes, and its description."""
    for operations, needs_indexes in ((_FROM_THE_STORE, False), (_FROM_THE_INDEXES, True)):
        for operation in operations:
            handler = partial(_as_json, getattr(answers, operation.name))
            router.add(_for_klein(operation.path), handler, indexed=needs_indexes)
    for path in ("/v1/whois/", "/v1/whois"):
        router.add(path, partial(_whois, answers), _plain_error, indexed=True)
    router.add("/v1/openapi.json", lambda _: _description())


@cache
def _description() -> Response:
    return json_response(describe([*_FROM_THE_STORE, *_FROM_THE_INDEXES, *_OTHERS]))


def _for_klein(path: str) -> str:
    return re.sub(r"\{(\w+)\}", lambda part: f"<{_PATH_PARTS.get(part[1], part[1])}>", path)


def _as_json(answer: Callable[..., Report], asked: Parameters, /, **parts: str) -> Response:
    return json_response(answer(asked, **parts).as_json())


def _whois(answers: Answers, asked: Parameters) -> Response:
    reply = Session(answers.catalog, answers.scope(asked)).answer(asked.require("q"))
    if reply.status == "error":
        return Response(reply.body, code=400)
    return Response(reply.body, code=200 if reply.body else 204)


def _plain_error(code: int, message: str) -> Response:
    return Response(message.encode(), code=code)
