"""Checks a node over HTTP, for a monitoring user who may not open its files."""

import json
import os
import ssl
from datetime import UTC, datetime
from http.client import HTTPException
from pathlib import Path
from urllib.error import URLError
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

from irrmirror.check.results import Level, Result, judge_status
from irrmirror.net.client_tls import pinned_context
from irrmirror.reports.status import NodeStatus
from irrmirror.settings import Settings

_MAX_BYTES = 64 << 20


class RemoteCheckup:
    """Fetches a node's `/v1/status`, and judges that."""

    def __init__(self, url: str, timeout: float, tls: ssl.SSLContext | None = None) -> None:
        self.status: NodeStatus | None = None
        self._url = url.removesuffix("/").removesuffix("/v1/status") + "/v1/status"
        self._timeout = timeout
        self._opener = build_opener(ProxyHandler({}), HTTPSHandler(context=tls))

    @classmethod
    def of(cls, settings: Settings, timeout: float) -> "RemoteCheckup":
        """Ask the first address in `http.listen`."""
        http = settings.http
        address = http.listen[0].on_this_machine()
        if http.tls_cert:
            return cls(f"https://{address}", timeout, pinned_context(http.tls_cert))
        return cls(f"http://{address}", timeout)

    def run(self) -> list[Result]:
        try:
            with self._opener.open(self._url, timeout=self._timeout) as response:
                status = NodeStatus.model_validate(json.loads(response.read(_MAX_BYTES)))
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            why = getattr(cause, "strerror", None) or cause
            return [Result(Level.CRITICAL, "node", f"no status from {self._url}: {why}")]
        except ValueError:
            return [Result(Level.UNKNOWN, "node", f"{self._url} is not an irrmirror's status")]
        self.status = status
        results = judge_status(status, datetime.now(UTC))
        unseen = "its files, disk, clock and peers are tested only by its own user"
        return [Result(Level.OK, "node", f"it answers at {self._url}; {unseen}"), *results]


def closed_folder(settings: Settings) -> Path | None:
    """Return a folder of the node's that is another user's and closed to us, if there is one."""
    node = settings.node
    for folder in filter(None, (node.state_dir, node.state_dir / "postgres", node.gnupg_home)):
        try:
            is_ours = folder.stat().st_uid == os.geteuid()
        except PermissionError:
            return folder
        except OSError:
            continue
        if not is_ours and not os.access(folder, os.R_OK | os.W_OK | os.X_OK, effective_ids=True):
            return folder
    return None
