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
    return [name for name, preset in PRESETS.items() if preset.get("in_all", True)]


def amended(name: str, given: Table) -> Table:
    """Return a preset's settings with those that the operator has given, less what clashes."""
    if "keys" in given:  # a repository of RFC 2769
        return given
    preset = PRESETS.get(name, {})
    is_by_nrtm4 = "nrtm4" in given or ("nrtm4" in preset and not given.keys() & _BY_DUMP)
    left_out = {"in_all", *(_BY_DUMP if is_by_nrtm4 else _BY_NRTM4)}
    if "dump" in given and "serial" not in given:  # the preset's serial is of another dump
        left_out |= {"serial", "nrtm3"}
    return {key: value for key, value in preset.items() if key not in left_out} | given


def probably_meant(name: str) -> str | None:
    """Return the preset that a name is one slip of the finger away from, or the start of."""
    for preset in PRESETS:
        is_shortened = len(name) > 2 and preset.startswith(name)
        if is_shortened or (len(preset) > 2 and _without_one(name) & _without_one(preset)):
            return preset
    return None


def _without_one(name: str) -> set[str]:
    return {name, *(name[:at] + name[at + 1 :] for at in range(len(name)))}
