"""Finds the certificate that a TAL stands for (RFC 8630 §3), and keeps the last good one."""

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


class Anchor(NamedTuple):
    certificate: Certificate | None
    error: str | None


def tal_files(given: list[Path]) -> list[Path]:
    """A folder stands for the TALs in it, unless it has none."""
    return [file for each in given for file in sorted(each.glob("[!.]*.tal")) or [each]]


def read_tals(given: list[Path]) -> dict[str, Tal]:
    found: dict[str, Tal] = {}
    for path in tal_files(given):
        try:
            with path.open("rb") as file:
                tal = read_tal(file.read(MAX_TAL_BYTES + 1))
        except IsADirectoryError:
            raise UsageError(f"{path} has no file that ends in .tal") from None
        except OSError as error:
            raise UsageError(f"cannot read {path}: {error.strerror}") from None
        except Invalid as error:
            raise UsageError(f"{path} is no TAL: {error}") from None
        if all(tal.key != other.key for other in found.values()):
            name = printable(path.stem)
            found[f"{name}-{tal.ski.hex()[:8]}" if name in found else name] = tal
    return found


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
    return Anchor(kept, "; ".join(errors if kept else [*errors, lack]) or None)
