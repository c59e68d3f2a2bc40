"""The status page. It needs no script, and nothing from another host."""

from contextlib import suppress
from datetime import UTC, datetime
from importlib.resources import files
from operator import itemgetter
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from irrmirror import __version__
from irrmirror.errors import printable
from irrmirror.query.errors import NotFoundError
from irrmirror.rpsl.times import parse_moment
from irrmirror.web import plot
from irrmirror.web.reports import MOST_LISTED, Reports
from irrmirror.web.routing import Parameters, Response, Router

_RECENT = 12


class Pages:
    def __init__(self, reports: Reports) -> None:
        self._reports = reports
        self._templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters |= {"ago": _ago, "legible": _legible, "number": "{:,}".format}
        self._templates.filters["segment"] = lambda text: quote(text, safe=":")
        self._templates.globals |= {
            "node_name": reports.catalog.settings.node.name,
            "version": __version__,
            "most": MOST_LISTED,
        }

    def add_to(self, router: Router) -> None:
        style = files(__package__).joinpath("templates/style.css").read_bytes()
        router.add("/style.css", lambda _: Response(style, "text/css; charset=utf-8"))
        for path, page, indexed in (
            ("/", self._overview, False),
            ("/search", self._search, True),
            ("/validity", self._validity, True),
            ("/sources/<source>", self._source, False),
            ("/objects/<source>/<class_name>/<path:key>", self._timeline, False),
            ("/transactions/<source>/<sequence>", self._transaction, False),
        ):
            router.add(path, page, self._error, indexed)

    def _overview(self, asked: Parameters) -> Response:
        reports, status = self._reports, self._reports.status()
        window = chosen if (chosen := asked.get("window") or "") in plot.WINDOWS else "24h"
        since, step = datetime.now(UTC) - plot.WINDOWS[window], plot.WINDOWS[window] / plot.BARS
        few = Parameters({"limit": str(_RECENT)})
        recent = [
            t for s in status["sources"] for t in reports.transactions(few, s)["transactions"]
        ]
        return self._render(
            "overview",
            status=status,
            held=reports.held(),
            plot=plot.plot(reports.verdict_counts(since, step), since, step),
            window=window,
            windows=plot.WINDOWS,
            recent=sorted(recent, key=itemgetter("processed_at", "sequence"))[::-1][:_RECENT],
        )

    def _search(self, asked: Parameters) -> Response:
        reports, term = self._reports, asked.require("q")
        asked = Parameters({**asked.values, "with_invalid": "true"})
        found = reports.search(asked)["objects"]
        classes = {each["class"] for each in found}
        is_origin = term[:2].upper() == "AS" and term[2:].isdecimal()
        attribute = "origin" if is_origin else "mnt-by" if "mntner" in classes else None
        if attribute:
            found += reports.search(Parameters({**asked.values, "attribute": attribute}))["objects"]
        expansion = None
        with suppress(NotFoundError):
            expansion = None if is_origin else reports.expansion(asked, term)
        return self._render(
            "search",
            term=term,
            at=asked.get("at"),
            found=list({(o["source"], o["class"], o["key"]): o for o in found}.values()),
            expansion=expansion,
        )

    def _validity(self, asked: Parameters) -> Response:
        return self._render("validity", found=self._reports.validity(asked))

    def _source(self, asked: Parameters, source: str) -> Response:
        found = self._reports.transactions(asked, source)["transactions"]
        return self._render(
            "source", source=source.upper(), recent=found[::-1], failed=asked.switch("failed")
        )

    def _timeline(self, asked: Parameters, **parts: str) -> Response:
        return self._render("timeline", history=self._reports.history(asked, **parts))

    def _transaction(self, _: Parameters, **parts: str) -> Response:
        found = self._reports.transaction(Parameters({"text": "true"}), **parts)
        return self._render("transaction", found=found)

    def _error(self, code: int, message: str) -> Response:
        return self._render("error", message=message)._replace(code=code)

    def _render(self, template: str, **values: Any) -> Response:
        page = self._templates.get_template(f"{template}.html").render(values)
        return Response(page.encode("utf-8", "replace"), "text/html; charset=utf-8")


def _ago(moment: str) -> str:
    seconds = (datetime.now(UTC) - parse_moment(moment)).total_seconds()
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit} ago"
    return f"{max(0, seconds):.0f} s ago"


def _legible(text: str) -> str:
    """Control characters, and those that reorder text, are shown for what they are."""
    return "\n".join(printable(line.removesuffix("\r").expandtabs()) for line in text.split("\n"))
