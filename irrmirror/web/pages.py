"""The status page. It needs no script, and nothing from another host."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.resources import files
from operator import attrgetter
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from irrmirror import __version__
from irrmirror.errors import printable
from irrmirror.query.errors import NotFoundError
from irrmirror.reports.transactions import VerdictReport
from irrmirror.rpsl.times import format_iso
from irrmirror.web import plot
from irrmirror.web.answers import MOST_LISTED, Answers
from irrmirror.web.routing import Parameters, Response, Router

_RECENT = 12


class Pages:
    """Renders the templates from the same reports that the API gives."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self._templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,
            undefined=StrictUndefined,
            finalize=_as_shown,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters |= {"ago": _ago, "legible": _legible, "number": "{:,}".format}
        self._templates.filters["segment"] = lambda text: quote(text, safe=":")
        self._templates.globals |= {
            "node_name": answers.catalog.settings.node.name,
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
        answers, status = self._answers, self._answers.status()
        window = asked.get("window") or ""
        if window not in plot.WINDOWS:
            window = "24h"
        since, step = datetime.now(UTC) - plot.WINDOWS[window], plot.WINDOWS[window] / plot.BARS
        return self._render(
            "overview",
            status=status,
            held=answers.held(),
            plot=plot.plot(answers.verdict_counts(since, step), since, step),
            window=window,
            windows=plot.WINDOWS,
            recent=self._recent_verdicts(status.sources),
        )

    def _recent_verdicts(self, sources: Iterable[str]) -> list[VerdictReport]:
        few, verdicts = Parameters({"limit": str(_RECENT)}), []
        for source in sources:
            verdicts += self._answers.verdicts(few, source).transactions
        verdicts.sort(key=attrgetter("processed_at", "sequence"), reverse=True)
        return verdicts[:_RECENT]

    def _search(self, asked: Parameters) -> Response:
        """Show what has the key, and also an AS's routes, a maintainer's objects or a set's."""
        answers, term = self._answers, asked.require("q")
        asked = Parameters({**asked.values, "with_invalid": "true"})
        objects = answers.search(asked).objects
        is_origin = term[:2].upper() == "AS" and term[2:].isdecimal()
        if is_origin or any(obj.class_name == "mntner" for obj in objects):
            attribute = "origin" if is_origin else "mnt-by"
            objects += answers.search(Parameters({**asked.values, "attribute": attribute})).objects
        expansion = None
        if not is_origin:
            with suppress(NotFoundError):
                expansion = answers.expand(asked, term)
        distinct = {(obj.source, obj.class_name, obj.key): obj for obj in objects}
        return self._render(
            "search",
            term=term,
            at=asked.get("at"),
            objects=list(distinct.values()),
            expansion=expansion,
        )

    def _validity(self, asked: Parameters) -> Response:
        return self._render("validity", validity=self._answers.validity(asked))

    def _source(self, asked: Parameters, source: str) -> Response:
        verdicts = self._answers.verdicts(asked, source).transactions
        return self._render(
            "source", source=source.upper(), recent=verdicts[::-1], failed=asked.switch("failed")
        )

    def _timeline(self, asked: Parameters, **parts: str) -> Response:
        return self._render("timeline", history=self._answers.history(asked, **parts))

    def _transaction(self, _: Parameters, **parts: str) -> Response:
        explanation = self._answers.explain(Parameters({"text": "true"}), **parts)
        return self._render("transaction", transaction=explanation)

    def _error(self, code: int, message: str) -> Response:
        return self._render("error", message=message)._replace(code=code)

    def _render(self, template: str, **values: Any) -> Response:
        page = self._templates.get_template(f"{template}.html").render(values)
        return Response(page.encode("utf-8", "replace"), "text/html; charset=utf-8")


def _as_shown(value: object) -> object:
    return format_iso(value) if isinstance(value, datetime) else value


def _ago(moment: datetime) -> str:
    seconds = (datetime.now(UTC) - moment).total_seconds()
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit} ago"
    return f"{max(0, seconds):.0f} s ago"


def _legible(text: str) -> str:
    """Escape control characters, and those that reorder text."""
    return "\n".join(printable(line.removesuffix("\r").expandtabs()) for line in text.split("\n"))
