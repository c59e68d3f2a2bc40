"""`irrmirror evidence`: packs and checks the proof of a fork or a failure."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import File, Sequence, SourceName, flag, option, settings_of
from irrmirror.cli.help import command_group
from irrmirror.errors import IrrmirrorError, printable

app = command_group("evidence", "Prove a fork or a failure to a third party.")


@app.command()
def export(
    context: typer.Context,
    source: SourceName,
    sequence: Sequence,
    file: File,
    with_hashes: Annotated[bool, flag("--with-hashes", "Even with password hashes in it.")] = False,
) -> None:
    """Write a fork or a failed transaction to a file that stands by itself."""
    from irrmirror.admin.auditing import export_evidence

    settings = settings_of(context)
    name = settings.source_name(source)
    evidence = export_evidence(settings, name, sequence, file, with_hashes)
    print(f"Wrote the {evidence.kind} of {name} {sequence} to {file}.")
    print(f"Anyone can check it with `irrmirror evidence verify {file.name} --key {name}.asc`.")


@app.command()
def verify(
    file: File,
    key: Annotated[
        list[Path] | None, option("--key", "FILE", "The repository's public key.")
    ] = None,
) -> None:
    """Check such a file. It needs no settings, database or network."""
    from irrmirror.trust.certificates import read_key_file
    from irrmirror.upkeep.evidence_check import EvidenceCheck, read_evidence

    evidence = read_evidence(file)
    keys = [certificate for path in key or () for certificate in read_key_file(path)]
    try:
        conclusion = EvidenceCheck(evidence, keys).conclude()
    except IrrmirrorError as error:
        raise IrrmirrorError(printable(f"{file} proves nothing: {error}")) from None
    given = {certificate.fingerprint for certificate in keys}
    unconfirmed = [
        f"Only the file says that {fingerprint} is the key of {name}; make sure of that."
        for fingerprint, name in conclusion.keys.items()
        if fingerprint not in given
    ]
    print(*map(printable, [f"{conclusion.finding}.", *unconfirmed, *conclusion.provisos]), sep="\n")
