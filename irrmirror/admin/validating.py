"""One validation run for `rpki validate`, and the file that it writes."""

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

from irrmirror.durable import replacing
from irrmirror.errors import UsageError
from irrmirror.rpki import slurm
from irrmirror.rpki.validation.anchors import read_tals
from irrmirror.rpki.validation.health import Health
from irrmirror.rpki.validation.validated_payloads import ValidatedPayloads
from irrmirror.rpki.validation.validator import Say, Validator
from irrmirror.settings import RpkiSettings, Settings


def on_its_own(tals: list[Path], cache: Path | None) -> Validator:
    """Return a validator that has only these TALs, and reads no settings."""
    if cache is None:
        raise UsageError("--tal needs --cache, a folder to keep the repositories in")
    return Validator(RpkiSettings.model_validate({"tals": list(map(str, tals))}), _folder(cache))


def configured(settings: Settings, cache: Path | None) -> Validator:
    """Return the node's own validator, or one like it with another cache."""
    if not (settings.rpki and settings.rpki.tals):
        raise UsageError(f"{settings.path} has no rpki.tals; add them, or give --tal")
    return Validator(settings.rpki, _folder(cache or settings.node.state_dir / "rpki"))


def _folder(cache: Path) -> Path:
    """Return a node's `rpki` folder, whether that or the `cache` within it was named."""
    if cache.exists() and not cache.is_dir():
        raise UsageError(f"--cache: {cache} is no folder")
    return cache.resolve().parent if (cache / "points").is_dir() else cache


def run(
    validator: Validator,
    is_the_nodes: bool,
    offline: bool,
    at: float | None,
    strict: bool,
    say: Say,
) -> tuple[ValidatedPayloads, Health]:
    """Validate, and apply the local exceptions. The node takes up a run that is like its own."""
    settings = validator.settings
    try:
        exceptions = slurm.parse_all(slurm.read_texts(settings.slurm))
    except slurm.SlurmError as error:
        raise UsageError(f"rpki.slurm: {error}") from None
    read_tals(settings.tals)
    if is_stricter := strict and not settings.strict:
        validator = replace(validator, settings=settings.model_copy(update={"strict": True}))
    publishes = is_the_nodes and not (offline or at is not None or is_stricter)
    gc.disable()  # it makes millions of objects, and few cycles
    try:
        payloads, health = validator.run(offline, at, publishes, say)
    finally:
        gc.enable()
    payloads.apply(exceptions)
    return payloads, health


def checked_output(output: Path) -> Path | None:
    """Refuse a path that cannot be written, before a long run. Return None for standard output."""
    if str(output) in ("-", "/dev/stdout"):
        return None
    if output.is_dir() or not output.parent.is_dir():
        raise UsageError(f"--output: {output} is a folder, or its folder does not exist")
    is_replaced = output.is_file() or not output.exists()
    if is_replaced and not os.access(output.resolve().parent, os.W_OK):
        raise UsageError(f"--output: the folder of {output} cannot be written to")
    return output


@contextmanager
def opened_output(output: Path | None) -> Iterator[TextIO]:
    """Yield where to write. A file is replaced only once it is whole, and keeps its mode."""
    if output is None:
        yield sys.stdout
    elif output.exists() and not output.is_file():  # such as /dev/null, which must stay what it is
        with output.open("w", encoding="utf-8") as device:
            yield device
    else:
        os.umask(umask := os.umask(0))
        mode = output.stat().st_mode if output.exists() else 0o666 & ~umask
        with replacing(output.resolve()) as file:
            os.fchmod(file.fileno(), mode & 0o777)
            yield (text := io.TextIOWrapper(file, "utf-8"))
            text.detach()
