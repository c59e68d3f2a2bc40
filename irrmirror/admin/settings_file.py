"""Writes a new settings file, and edits an existing one."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomlkit

from irrmirror.errors import IrrmirrorError
from irrmirror.settings import load_settings
from irrmirror.shipped import shipped
from irrmirror.sources.source import load_sources
from irrmirror.textfile import unmarked


def write_mirror_settings(path: Path, name: str) -> None:
    """Write the commented settings for a mirror."""
    template = (shipped("etc") / "mirror.toml").read_text("utf-8")
    write_new(path, template.replace('name = "MIRROR"', f'name = "{name}"', 1))


def write_new(path: Path, text: str) -> None:
    """Create a file that only its owner can read, since a password may be added to it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        path.touch(mode=0o600, exist_ok=False)
    except FileExistsError:
        raise IrrmirrorError(f"{path} exists already, and is left as it is") from None
    path.write_text(text, "utf-8")


def edit(config: Path, table: str, change: Callable[[Any], object]) -> None:
    """Apply `change` to one table. Comments are kept, and only a valid file replaces the old."""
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
