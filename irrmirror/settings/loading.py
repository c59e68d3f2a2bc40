"""Reads the settings file. Every complaint names the key that it is about."""

import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from irrmirror.durable import private_folder, replacing
from irrmirror.errors import UsageError, printable
from irrmirror.settings.model import TABLES, Settings, setting_names
from irrmirror.settings_toml import read_toml
from irrmirror.wire.values import REPOSITORY_NAME

_WORDING = {
    "missing": "is required",
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "list_type": "should be a list",
}


def load_settings(path: Path) -> Settings:
    document = read_toml(path)
    try:
        settings = Settings.model_validate(document, context={"path": path.absolute()})
    except ValidationError as error:
        raise UsageError("\n".join(f"{path}: {line}" for line in _complaints(error))) from None
    return (
        settings.with_discovered(_discovered(settings)) if settings.discovery.enabled else settings
    )


def remember_discovered(settings: Settings, names: Iterable[str]) -> None:
    """In a file, so that every command knows of them before it opens the database."""
    with replacing(private_folder(settings.node.state_dir) / "discovered") as file:
        file.write("".join(f"{name}\n" for name in names).encode())


def _discovered(settings: Settings) -> list[str]:
    try:
        words = (settings.node.state_dir / "discovered").read_text("ascii", "replace").split()
    except OSError:
        return []
    return [word.upper() for word in words if REPOSITORY_NAME.fullmatch(word)]


def _complaints(error: ValidationError) -> Iterator[str]:
    for detail in error.errors()[:20]:
        parts = (part for part in detail["loc"] if part != "[key]")
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts)
        yield printable(f"{key[1:]}: {_complaint(detail)}" if key else _complaint(detail))


def _complaint(detail: ErrorDetails) -> str:
    heading, given = ".".join(map(str, detail["loc"])), detail["input"]
    if detail["type"] == "list_type" and f"[[{heading}]]" in TABLES:
        return f"there can be several, so each has the heading [[{heading}]], with two brackets"
    is_list_of_tables = isinstance(given, list) and given and isinstance(given[0], dict)
    if detail["type"] in ("model_type", "dict_type") and is_list_of_tables:
        name = ".NAME" if detail["type"] == "dict_type" else ""
        return f"its heading is [{heading}{name}], with single brackets"
    if detail["type"] != "extra_forbidden":
        message = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
        return _WORDING.get(detail["type"], message)
    typed = str(detail["loc"][-1])
    known = setting_names()
    if typed in known:
        tables = " or ".join(
            header for header, table in TABLES.items() if typed in table.model_fields
        )
        return f"belongs under {tables or 'no heading'}"
    close = difflib.get_close_matches(typed[:64], known, n=1, cutoff=0.75)
    return "is not a setting" + (f"; did you mean {close[0]}?" if close else "")
