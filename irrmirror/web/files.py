"""Serves the snapshots and NRTMv4 files that the node has written, and nothing else there."""

import re
from pathlib import Path

from twisted.web.static import File

from irrmirror.settings import Settings
from irrmirror.web.routing import Request, Router, json_error, json_response, sent

_SNAPSHOT_FILE = r"\.(?:(?:[a-z0-9-]+\.)?db|transaction-label|CURRENTSERIAL)(?:\.gz)?(?:\.sig)?"
_NRTM4_FILE = re.compile(r"update-notification-file\.jose|public-key\.pem|nrtm-[\w.-]+\.json\.gz")


def add_files(router: Router, settings: Settings) -> None:
    if export := settings.export:
        names = re.compile(f"(?:{'|'.join(map(re.escape, settings.sources))}){_SNAPSHOT_FILE}")

        def listing(_: object) -> object:
            present = (path.name for path in export.dir.glob("*"))
            return {"files": sorted(filter(names.fullmatch, present))}

        def snapshot(request: Request, name: str) -> File | bytes:
            return _file(request, export.dir / name if names.fullmatch(name) else None)

        router.add("/snapshots/", lambda asked: json_response(listing(asked)))
        router.add_raw("/snapshots/<name>", snapshot)
    if nrtm4 := settings.nrtm4:

        def published(request: Request, source: str, name: str) -> File | bytes:
            is_ours = source in settings.sources and _NRTM4_FILE.fullmatch(name)
            return _file(request, nrtm4.dir / source / name if is_ours else None)

        router.add_raw("/nrtm4/<source>/<name>", published)


def _file(request: Request, path: Path | None) -> File | bytes:
    if path is None or len(path.name) > 200 or not path.is_file():
        return sent(request, json_error(404, "there is no such file"))
    request.setHeader("Cache-Control", "max-age=86400" if "nrtm-" in path.name else "no-cache")
    resource = File(str(path), "application/octet-stream")
    resource.contentEncodings = {}  # or clients would unpack what has been hashed packed
    resource.contentTypes = {".gz": "application/gzip", ".jose": "application/jose"}
    # Its own check goes by whole seconds, and a file can change twice in one.
    request.requestHeaders.removeHeader("If-Modified-Since")
    return resource
