"""Settings for the well-known registries, from `presets.toml`."""

import tomllib
from importlib.resources import files
from typing import Any

Table = dict[str, Any]

PRESETS: dict[str, Table] = tomllib.loads(
    files(__package__).joinpath("presets.toml").read_text("utf-8")
)

_BY_DUMP = {"dump", "serial", "nrtm3"}
_BY_NRTM4 = {"nrtm4", "nrtm4_key"}


def usual_names() -> list[str]:
    """Return the presets that are added when the operator asks for all registries."""
    return [name for name, preset in PRESETS.items() if preset.get("in_all", True)]


def amended(name: str, given: Table) -> Table:
    """Return a preset's settings, overridden by those that the operator has `given`.

    The preset's settings for another way to follow the registry are left out.
    """
    if "keys" in given:  # a repository of RFC 2769
        return given
    preset = PRESETS.get(name, {})
    is_by_nrtm4 = "nrtm4" in given or ("nrtm4" in preset and not given.keys() & _BY_DUMP)
    left_out = {"in_all", *(_BY_DUMP if is_by_nrtm4 else _BY_NRTM4)}
    if "dump" in given and "serial" not in given:  # the preset's serial is of another dump
        left_out |= {"serial", "nrtm3"}
    return {key: value for key, value in preset.items() if key not in left_out} | given


def probably_meant(name: str) -> str | None:
    """Return the preset that `name` is a misspelling of, or the beginning of, if there is one."""
    for preset in PRESETS:
        is_shortened = len(name) > 2 and preset.startswith(name)
        is_misspelled = len(preset) > 2 and not _spellings(name).isdisjoint(_spellings(preset))
        if is_shortened or is_misspelled:
            return preset
    return None


def _spellings(name: str) -> set[str]:
    """Return a name, and every form of it that lacks one character."""
    return {name, *(name[:at] + name[at + 1 :] for at in range(len(name)))}
