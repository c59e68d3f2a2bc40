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
    certificate: Certificate | None
    error: str | None


class Locator(NamedTuple):
    tal: Tal | None
    error: str | None = None


def read_tals(given: list[Path], spares: Path | None = None) -> dict[str, Locator]:
    """With `spares`, a file that has gone bad costs no more than its own anchor."""
    found: dict[str, Locator] = {}
    for path in tal_files(given):
        try:
            locator = _with_a_spare(path, spares) if spares else Locator(read_tal(_read(path)))
        except Invalid as error:
            raise UsageError(f"{path} is no TAL: {error}") from None
        keys = [each.tal.key for each in found.values() if each.tal]
        if not (locator.tal and locator.tal.key in keys):
            name = printable(Path(TAL_ENDING.sub(".tal", path.name)).stem)
            found[f"{name}-{len(found) + 1}" if name in found else name] = locator
    return found


def _with_a_spare(path: Path, spares: Path) -> Locator:
    spare = (
        spares / f"{hashlib.sha256(bytes(path.parent.resolve() / path.name)).hexdigest()[:32]}.tal"
    )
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
    def checked(data: bytes) -> Certificate:
        certificate = tal.anchor(data)
        paths.check_in_date(certificate.not_before, certificate.not_after, clock())
        return certificate

    path, kept, stored, errors = folder / f"{tal.ski.hex()}.cer", None, b"", []
    with suppress(FileNotFoundError):
        stored = path.read_bytes()
    try:
        kept = checked(stored)
    except Invalid as error:
        lack = f"the one in the cache: {error}" if stored else "there is none in the cache"
    for uri in uris:
        try:
            fetched = checked(data := fetch(uri))
            if kept and fetched.not_before < kept.not_before:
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
    if kept and not errors:
        return Anchor(kept, None)
    errors.append("the one in the cache serves" if kept else lack)
    return Anchor(kept, f"its certificate cannot be had: {'; '.join(errors)}")
