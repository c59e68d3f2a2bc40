"""Serves the payloads as a validator's JSON, for other caches and tools."""

import gzip
import hashlib
import threading
from io import BufferedWriter, BytesIO
from typing import Any, NamedTuple

from irrmirror.query.errors import NotFoundError, NotReadyError
from irrmirror.query.service import QueryService
from irrmirror.rpki.json_output import json_lines
from irrmirror.rpki.origin_validation import Roas
from irrmirror.rpki.payloads import Aspa, RouterKey
from irrmirror.rpki.refreshing import Refresher
from irrmirror.rpki.status import Status
from irrmirror.web.routing import Request, Response, Router, guarded, json_error


class _Document(NamedTuple):
    roas: Roas
    dated: float | None
    gzipped: bytes
    tag: str


class Vrps:
    """Serves `/v1/vrps`. The last document is kept, since the global table takes seconds."""

    def __init__(self, router: Router, queries: QueryService) -> None:
        self._router, self._catalog = router, queries.catalog
        self._last: _Document | None = None
        self._writing = threading.Lock()

    async def respond(self, request: Request) -> bytes:
        return await guarded(request, self._response(request), json_error)

    async def _response(self, request: Request) -> Response:
        document = await self._router.run_indexed(self._document, in_the_past=False)
        takes_gzip = "gzip" in (request.getHeader("Accept-Encoding") or "")
        tag = f'"{document.tag}{"-gzip" if takes_gzip else ""}"'
        request.setHeader("ETag", tag)
        request.setHeader("Vary", "Accept-Encoding")
        if tag in (request.getHeader("If-None-Match") or ""):
            return Response(b"", "application/json", 304)
        if takes_gzip:
            request.setHeader("Content-Encoding", "gzip")
            return Response(document.gzipped, "application/json")
        plain = await self._router.threads.run(lambda: gzip.decompress(document.gzipped))
        return Response(plain, "application/json")

    def _document(self) -> _Document:
        refresher, rpki_filter = (
            Refresher.of(self._catalog.settings),
            self._catalog.present.rpki_filter,
        )
        if not (refresher and rpki_filter):
            raise NotFoundError("this node has no [rpki]")
        if not rpki_filter.roas.payloads.vrps:
            raise NotReadyError("there is no current RPKI data")
        with self._writing:
            roas, dated = rpki_filter.roas, Status.read(refresher.folder).dated
            if self._last is None or self._last[:2] != (roas, dated):
                gzipped = _gzipped(roas, dated)
                self._last = _Document(roas, dated, gzipped, hashlib.sha256(gzipped).hexdigest())
            return self._last


def _gzipped(roas: Roas, dated: float | None) -> bytes:
    keys, aspas = map(RouterKey.of, roas.payloads.router_keys), map(Aspa.of, roas.payloads.aspas)
    output = BytesIO()
    packer: Any = gzip.GzipFile(fileobj=output, mode="wb", compresslevel=3, mtime=0)
    with BufferedWriter(packer, 1 << 20) as buffered:
        buffered.writelines(json_lines(dated, roas, keys, aspas))
    return output.getvalue()
