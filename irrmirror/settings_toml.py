"""Reads the settings file as TOML, without checking what it says.

This is apart from `irrmirror.settings` because that is slow to import, and a command that asks a
running node needs only the state folder.
"""

import tomllib
from pathlib import Path
from typing import Any

from irrmirror.errors import UsageError, printable
from irrmirror.textfile import unmarked

FILE_VARIABLE = "IRRMIRROR_CONFIG"  # names the file where `--config` does not
DEFAULT_FILE = Path("irrmirror.toml")
DEFAULT_STATE_DIR = "state"

_MAX_BYTES = 1 << 20


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a settings file, or raise and say why it cannot be read."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist; `irrmirror init` writes one") from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise UsageError(f"{path} is longer than {_MAX_BYTES} bytes, so it is no settings file")
    try:
        # An old code page in a comment is harmless, and in a path it names the same bytes.
        return tomllib.loads(unmarked(data).decode("utf-8", "surrogateescape"))
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {printable(str(error))}") from None
