"""`rpki validate`."""

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

from irrmirror.cli.inspecting import moment
from irrmirror.cli.output import counted, say
from irrmirror.durable import replacing
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.rpki import slurm
from irrmirror.rpki.validation.anchors import read_tals
from irrmirror.rpki.validation.health import WARNING, Health, described
from irrmirror.rpki.validation.validated_payloads import ValidatedPayloads
from irrmirror.rpki.validation.validator import Validator
from irrmirror.settings import RpkiSettings, Settings


def on_its_own(tals: list[Path], cache: Path | None) -> Validator:
    if cache is None:
        raise UsageError("--tal needs --cache, a folder to keep the repositories in")
    return Validator(RpkiSettings.model_validate({"tals": list(map(str, tals))}), _folder(cache))


def configured(settings: Settings, cache: Path | None) -> Validator:
    if not (settings.rpki and settings.rpki.tals):
        raise UsageError(f"{settings.path} has no rpki.tals; add them, or give --tal")
    return Validator(settings.rpki, _folder(cache or settings.node.state_dir / "rpki"))


def _folder(cache: Path) -> Path:
    """A node's `rpki` folder and the `cache` within it mean the same."""
    if cache.exists() and not cache.is_dir():
        raise UsageError(f"--cache: {cache} is no folder")
    return cache.resolve().parent if (cache / "points").is_dir() else cache


def validate(
    validator: Validator,
    is_the_nodes: bool,
    output: Path | None,
    is_csv: bool,
    offline: bool,
    at: str | None,
    strict: bool,
    verbose: bool,
    partial: bool,
) -> None:
    settings, then = validator.settings, None if at is None else moment(at)
    try:
        exceptions = slurm.parse_all(slurm.read_texts(settings.slurm))
    except slurm.SlurmError as error:
        raise UsageError(f"rpki.slurm: {error}") from None
    read_tals(settings.tals)
    output = output and _checked(output)
    if is_stricter := strict and not settings.strict:
        validator = replace(validator, settings=settings.model_copy(update={"strict": True}))
    publishes = is_the_nodes and not (offline or at or is_stricter)
    gc.disable()  # it makes millions of objects, and few cycles
    try:
        payloads, health = validator.run(offline, then, publishes, say)
    finally:
        gc.enable()
    payloads.apply(exceptions)
    _report(payloads, health, verbose)
    if health.has_lost_an_anchor and not payloads.vrps:
        raise IrrmirrorError(f"a trust anchor is lost, so {output or 'the output'} is not written")
    if health.has_lost_an_anchor and output and not partial:
        raise IrrmirrorError(
            f"a trust anchor is lost, so {output} is not written; --partial writes what is valid"
        )
    with _opened(output) as file:
        (payloads.write_csv if is_csv else payloads.write_json)(file)
    if health.has_lost_an_anchor:
        raise IrrmirrorError("a trust anchor is lost, so the payloads are incomplete")


def _checked(output: Path) -> Path | None:
    """None stands for standard output, which is never replaced."""
    if str(output) in ("-", "/dev/stdout"):
        return None
    if output.is_dir() or not output.parent.is_dir():
        raise UsageError(f"--output: {output} is a folder, or its folder does not exist")
    is_replaced = output.is_file() or not output.exists()
    if is_replaced and not os.access(output.resolve().parent, os.W_OK):
        raise UsageError(f"--output: the folder of {output} cannot be written to")
    return output


@contextmanager
def _opened(output: Path | None) -> Iterator[TextIO]:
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


def _report(payloads: ValidatedPayloads, health: Health, verbose: bool) -> None:
    warnings = 0
    for repository in health.repositories:
        if repository["error"]:
            say(f"{repository['uri']}: {repository['error']}")
        for problem in repository["problems"]:
            if is_warning := problem["weight"] == WARNING:
                warnings += problem["count"]
            if verbose or not is_warning:
                say("warning: " * is_warning + described(problem))
    for fault in health.faults():
        say(fault)
    points, valid, invalid = (
        sum(each[name] for each in health.repositories) for name in ("points", "valid", "invalid")
    )
    say(
        f"{counted(len(payloads.vrps), 'VRP')}, {counted(len(payloads.router_keys), 'router key')} "
        f"and {counted(len(payloads.aspas), 'ASPA')} from {counted(points, 'publication point')}, "
        f"in {health.seconds:.1f} s. Files: {valid:,} valid, {invalid:,} invalid, "
        f"{health.verified:,} verified in this run."
        + f" --verbose lists {counted(warnings, 'warning')}."
        * bool(warnings and not verbose)
    )
