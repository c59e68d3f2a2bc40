"""Version 1 of the JSON API, as `openapi.toml` describes it, and IRRd's whois over HTTP."""

import tomllib
from collections.abc import Callable
from functools import partial
from importlib.resources import files

from irrmirror.dialect.session import Session
from irrmirror.web.reports import Document, Reports
from irrmirror.web.routing import Parameters, Response, Router, json_response


def add_api(router: Router, reports: Reports) -> None:
    description = tomllib.loads(files(__package__).joinpath("openapi.toml").read_text("utf-8"))
    router.add("/v1/openapi.json", lambda _: json_response(description))
    for path, report, indexed in (
        ("/v1/status", reports.status, False),
        ("/v1/objects", reports.search, True),
        ("/v1/objects/<source>/<class_name>/<path:key>", reports.one_object, True),
        ("/v1/history/<source>/<class_name>/<path:key>", reports.history, False),
        ("/v1/sets/<name>", reports.expansion, True),
        ("/v1/sets/<name>/why", reports.why, True),
        ("/v1/validity", reports.validity, True),
        ("/v1/transactions/<source>", reports.transactions, False),
        ("/v1/transactions/<source>/<sequence>", reports.transaction, False),
    ):
        router.add(path, partial(_as_json, report), indexed=indexed)
    for path in ("/v1/whois/", "/v1/whois"):
        router.add(path, partial(_whois, reports), _plain_error, indexed=True)


def _as_json(report: Callable[..., Document], asked: Parameters, /, **parts: str) -> Response:
    return json_response(report(asked, **parts))


def _whois(reports: Reports, asked: Parameters) -> Response:
    reply = Session(reports.catalog, reports.scope(asked)).answer(asked.require("q"))
    return Response(reply.body, code=400 if reply.status == "error" else 200 if reply.body else 204)


def _plain_error(code: int, message: str) -> Response:
    return Response(message.encode(), code=code)
