"""`rpki inspect`."""

import sys
import time
from pathlib import Path

from irrmirror.cli.output import print_json
from irrmirror.errors import IrrmirrorError, UsageError, printable
from irrmirror.rpki.inspection import Inspection
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.times import parse_moment

MAX_FILE_BYTES = 16 << 20


def inspect(
    file: Path, issuers: list[Path], crl: Path | None, at: str | None, strict: bool, as_json: bool
) -> None:
    if crl and not issuers:
        raise UsageError("--crl needs --issuer, to verify it")
    found = Inspection(time.time() if at is None else moment(at), strict)
    found.run(file.name, _read(file), list(map(_read, issuers)), _read(crl) if crl else None)
    fault = found.fault
    if as_json:
        verdict = {"valid": not fault, "rule": fault and fault.rule, "reason": fault and fault.why}
        notes = {"warnings": found.warnings, "unchecked": found.unchecked}
        print_json({"file": str(file), "type": found.kind} | verdict | notes | found.fields)
    else:
        rows = {"type": found.kind} | found.fields
        for name, value in (
            rows | {"warning": found.warnings, "unchecked": found.unchecked}
        ).items():
            for number, each in enumerate(value if isinstance(value, list) else [value]):
                label = "" if number else f"{name.replace('_', ' ')}:"
                print(f"{label:<14}{printable(each)}")
        print(printable(f"invalid: {fault}") if fault else "valid")
    if fault:
        sys.exit(1)


def moment(text: str) -> float:
    try:
        return parse_moment(text.strip().removesuffix("UTC").strip()).timestamp()
    except RpslError as error:
        raise UsageError(f"--at: {error}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise IrrmirrorError(f"{path} is larger than {MAX_FILE_BYTES >> 20} MiB")
    return data
