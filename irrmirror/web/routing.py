"""From a request to a handler that may block, and from its result or error to a response."""

import json
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from klein import Klein
from twisted.internet.defer import CancelledError
from werkzeug.exceptions import HTTPException

from irrmirror.errors import IrrmirrorError, TemporaryError, quoted
from irrmirror.net.threads import Threads
from irrmirror.query.errors import NotFoundError, NotReadyError, QueryError
from irrmirror.query.service import QueryService
from irrmirror.rpsl.objects import decode

logger = logging.getLogger(__name__)

Request = Any  # a zope interface, which mypy cannot follow
T = TypeVar("T")
TEXT = "text/plain; charset=utf-8"
_PATIENCE_SECONDS = 3


class Response(NamedTuple):
    """What a handler returns."""

    body: bytes
    content_type: str = TEXT
    code: int = 200


def json_response(document: object, code: int = 200) -> Response:
    return Response(json.dumps(document).encode() + b"\n", "application/json", code)


def json_error(code: int, message: str) -> Response:
    return json_response({"error": message}, code)


@dataclass(frozen=True, slots=True)
class Parameters:
    """A request's query string. Of a repeated parameter, the last counts."""

    values: Mapping[str, str]

    @classmethod
    def of(cls, request: Request) -> "Parameters":
        return cls({decode(name): decode(values[-1]) for name, values in request.args.items()})

    def get(self, name: str) -> str | None:
        return self.values.get(name, "").strip() or None

    def require(self, name: str) -> str:
        if (value := self.get(name)) is None:
            raise QueryError(f"the parameter {name} is missing")
        return value

    def number(self, name: str, highest: int) -> int | None:
        return None if (text := self.get(name)) is None else whole_number(text, name, highest)

    def switch(self, name: str) -> bool:
        if (value := self.get(name) or "false") not in ("true", "false"):
            raise QueryError(f"{name} has to be true or false")
        return value == "true"


def whole_number(text: str, name: str, highest: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) <= highest):
        raise QueryError(f"{name}: {quoted(text)} is not a number from 0 to {highest}")
    return int(text)


Handler = Callable[..., Response]
Wording = Callable[[int, str], Response]


@dataclass
class Router:
    """Maps paths to handlers, which it runs on threads. Every route takes only GET."""

    queries: QueryService
    threads: Threads
    app: Klein = field(default_factory=Klein)

    def __post_init__(self) -> None:
        self.app.url_map.merge_slashes = False
        self.app.handle_errors(HTTPException)(self._no_route)

    def add(
        self, path: str, handler: Handler, on_error: Wording = json_error, indexed: bool = False
    ) -> None:
        """Add a handler that may block. With `indexed`, it first waits for the catalog."""

        async def respond(request: Request, **parts: str) -> bytes:
            parameters = Parameters.of(request)
            work = partial(handler, parameters, **parts)
            if indexed:
                in_the_past = "at" in parameters.values or "--at" in (parameters.get("q") or "")
                return await guarded(request, self.run_indexed(work, in_the_past), on_error)
            return await guarded(request, self.threads.run(work), on_error)

        self.add_raw(path, respond)

    def add_raw(self, path: str, respond: Callable[..., Any]) -> None:
        """Add a handler that runs on the reactor, and gets the request itself."""
        self.app.route(path, methods=["GET"], endpoint=path)(respond)

    def run_indexed(self, work: Callable[[], T], in_the_past: bool) -> Awaitable[T]:
        return self.queries.run(work, _PATIENCE_SECONDS, in_the_past)

    @staticmethod
    def _no_route(request: Request, failure: Any) -> bytes:
        for name, value in failure.value.get_headers():
            request.setHeader(name, value)
        return sent(request, json_error(failure.value.code, failure.value.name))


async def guarded(request: Request, result: Awaitable[Response], on_error: Wording) -> bytes:
    """Send a handler's response, or turn its error into one."""
    try:
        response = await result
    except (NotReadyError, TemporaryError) as error:
        request.setHeader("Retry-After", "5")
        response = on_error(503, str(error))
    except IrrmirrorError as error:
        response = on_error(404 if isinstance(error, NotFoundError) else 400, str(error))
    except CancelledError:
        raise
    except Exception:
        logger.exception("%s could not be answered", quoted(request.path))
        response = on_error(500, "irrmirror itself has failed")
    return sent(request, response)


def sent(request: Request, response: Response) -> bytes:
    """Set the status and the headers of a response, and return its body for Klein to send."""
    request.setResponseCode(response.code)
    request.setHeader("Content-Type", response.content_type)
    if response.code not in (204, 304):
        request.setHeader("Content-Length", str(len(response.body)))
    return response.body
