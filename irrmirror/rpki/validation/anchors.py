"""Finds the certificate that a TAL stands for (RFC 8630 §3), and keeps the last good one."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from irrmirror.durable import replacing
from irrmirror.errors import IrrmirrorError, UsageError, printable, unforeseen
from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.certificates import Certificate
from irrmirror.rpki.objects.der import Invalid
from irrmirror.rpki.objects.tals import MAX_TAL_BYTES, Tal, read_tal
from irrmirror.rpki.objects.uris import Uri
from irrmirror.settings.rpki import TAL_ENDING, tal_files


class Anchor(NamedTuple):
    """A trust anchor's certificate, or what went wrong. With both, a stored copy is in use."""

    certificate: Certificate | None
    error: str | None


class Locator(NamedTuple):
    """A TAL, or what is wrong with its file. With both, its last good copy is in use."""

    tal: Tal | None
    error: str | None = None


def read_tals(given: list[Path], spares: Path | None = None) -> dict[str, Locator]:
    """Read TAL files and folders, and return the TALs by name. Each key counts only once.

    `spares` is a folder for the last good copy of each file. With it, a file that has gone bad
    affects only its own trust anchor. Without it, a bad file raises `UsageError`.
    """
    locators: dict[str, Locator] = {}
    for path in tal_files(given):
        try:
            locator = _read_tal_or_spare(path, spares) if spares else Locator(read_tal(_read(path)))
        except Invalid as error:
            raise UsageError(f"{path} is no TAL: {error}") from None
        keys = [earlier.tal.key for earlier in locators.values() if earlier.tal]
        if not (locator.tal and locator.tal.key in keys):
            name = printable(Path(TAL_ENDING.sub(".tal", path.name)).stem)
            if name in locators:
                name = f"{name}-{len(locators) + 1}"
            locators[name] = locator
    return locators


def _read_tal_or_spare(path: Path, spares: Path) -> Locator:
    """Read a TAL and keep a copy of it. If the file is bad, fall back on the last such copy."""
    path_digest = hashlib.sha256(bytes(path.parent.resolve() / path.name)).hexdigest()
    spare = spares / f"{path_digest[:32]}.tal"
    try:
        tal = read_tal(data := _read(path))
    except (Invalid, UsageError) as error:
        fault = f"{path} is no TAL: {error}" if isinstance(error, Invalid) else str(error)
        with suppress(FileNotFoundError, Invalid):
            return Locator(read_tal(spare.read_bytes()), f"{fault}; its last good copy serves")
        if not (path.is_file() or TAL_ENDING.search(path.name)):  # a whole folder has gone
            raise UsageError(fault) from None
        return Locator(None, fault)
    if not (spare.exists() and spare.read_bytes() == data):
        with replacing(spare) as file:
            file.write(data)
    return Locator(tal)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_TAL_BYTES + 1)
    except IsADirectoryError:
        raise UsageError(f"{path} has no file that ends in .tal") from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None


def locate(
    tal: Tal,
    uris: list[Uri],
    fetch: Callable[[Uri], bytes],
    folder: Path,
    clock: Callable[[], float],
    keeps: bool,
) -> Anchor:
    """Return the trust anchor's certificate from the first of `uris` that has a good one.

    If none has, the certificate that is stored in `folder` serves while it is valid. With `keeps`,
    a newly fetched certificate is stored there.
    """

    def checked(data: bytes) -> Certificate:
        certificate = tal.anchor(data)
        paths.check_in_date(certificate.not_before, certificate.not_after, clock())
        return certificate

    path = folder / f"{tal.ski.hex()}.cer"
    cached, stored, errors = None, b"", []
    with suppress(FileNotFoundError):
        stored = path.read_bytes()
    try:
        cached = checked(stored)
    except Invalid as error:
        why_not_cached = (
            f"the one in the cache: {error}" if stored else "there is none in the cache"
        )
    for uri in uris:
        try:
            fetched = checked(data := fetch(uri))
            if cached and fetched.not_before < cached.not_before:
                raise IrrmirrorError("it is older than the one in the cache")
        except IrrmirrorError as error:
            errors.append(f"{uri}: {error}")
            continue
        except Exception as error:
            errors.append(f"{uri}: {unforeseen(error)}")
            continue
        if keeps and data != stored:
            with replacing(path) as file:
                file.write(data)
        return Anchor(fetched, None)
    if cached and not errors:
        return Anchor(cached, None)
    errors.append("the one in the cache serves" if cached else why_not_cached)
    return Anchor(cached, f"its certificate cannot be had: {'; '.join(errors)}")
