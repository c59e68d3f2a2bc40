"""What only a running node has seen, kept in a file so that `status` can tell of it."""

import json
import logging
from contextlib import suppress
from pathlib import Path

from irrmirror.durable import private_folder, replacing
from irrmirror.errors import IrrmirrorError

logger = logging.getLogger(__name__)

_FILE = "notices.json"
_MOST = 20


class RtrNotices:
    """The present troubles with routers, one for each subject."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._texts: dict[str, str] = {}
        with suppress(OSError):  # they are those of an earlier run
            (state_dir / _FILE).unlink()

    def post(self, subject: str, text: str) -> None:
        """Log it, and show it until it is withdrawn."""
        has_room = subject in self._texts or len(self._texts) < _MOST
        if has_room and self._texts.get(subject) != text:
            logger.warning("%s", text)
            self._texts[subject] = text
            self._write()

    def withdraw(self, subject: str) -> None:
        if self._texts.pop(subject, None):
            self._write()

    def _write(self) -> None:
        with (
            suppress(IrrmirrorError, OSError),
            replacing(private_folder(self._state_dir) / _FILE) as file,
        ):
            file.write(json.dumps(list(self._texts.values())).encode())


def read_notices(state_dir: Path) -> list[str]:
    try:
        return list(json.loads((state_dir / _FILE).read_bytes()))
    except (OSError, TypeError, ValueError):
        return []
