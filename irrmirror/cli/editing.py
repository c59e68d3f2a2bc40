"""Changes the settings file for the commands that do so."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomlkit

from irrmirror.settings import load_settings
from irrmirror.sources.source import load_sources
from irrmirror.textfile import unmarked


def edit(config: Path, table: str, change: Callable[[Any], object]) -> None:
    """Comments are kept, and the file is replaced only by one that is valid."""
    config = config.resolve()
    document = tomlkit.parse(unmarked(config.read_bytes()).decode("utf-8", "surrogateescape"))
    change(document.setdefault(table, tomlkit.table(is_super_table=True)))
    draft, status = config.with_name(f"{config.name}.new"), config.stat()
    try:
        draft.touch(mode=0o600)
        draft.write_bytes(tomlkit.dumps(document).encode("utf-8", "surrogateescape"))
        load_sources(load_settings(draft))
        draft.chmod(status.st_mode & 0o777)
        if os.geteuid() == 0:
            os.chown(draft, status.st_uid, status.st_gid)
        draft.replace(config)
    finally:
        draft.unlink(missing_ok=True)
