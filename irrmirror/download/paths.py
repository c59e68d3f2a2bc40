"""Reads a file on this machine as if it were a download."""

import os
from functools import partial
from pathlib import Path

from irrmirror.download.response import Response, Unchanged, Validators
from irrmirror.download.rules import DownloadError

_CHUNK_BYTES = 1 << 20


def open_path(path: Path, since: Validators) -> Response | Unchanged:
    """Open a local file as a response, unless it is still the version in `since`."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise DownloadError(error.strerror) from None
    status = os.fstat(file.fileno())
    validators = {"file": f"{status.st_ino} {status.st_size} {status.st_ctime_ns}"}
    if validators == since:
        file.close()
        return Unchanged()
    read = partial(file.read, _CHUNK_BYTES)
    return Response(read, file.close, validators=validators, modified=status.st_mtime)
