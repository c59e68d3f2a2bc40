"""`audit`, `digest` and `evidence`."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from irrmirror.cli.output import counted, print_json
from irrmirror.cli.progress_bar import ProgressBar
from irrmirror.durable import replacing
from irrmirror.errors import IrrmirrorError, printable
from irrmirror.intake.files import scratch_folder
from irrmirror.settings import Settings
from irrmirror.snapshot.importing import Import
from irrmirror.sources.opening import open_database, sources_with_own_public_key
from irrmirror.sources.source import load_sources
from irrmirror.store import snapshots, sources
from irrmirror.store.inventories import Inventories
from irrmirror.trust.certificates import read_key_file
from irrmirror.upkeep.audit import Audit, Report
from irrmirror.upkeep.digest import digest_of, object_lines
from irrmirror.upkeep.evidence_check import EvidenceCheck, read_evidence
from irrmirror.upkeep.evidence_export import EvidenceCollector


def audit(settings: Settings, source: str | None, folder: Path | None, as_json: bool) -> None:
    names = [settings.source_name(source)] if source else list(settings.sources)
    configured, reports = sources_with_own_public_key(settings), []
    with open_database(settings) as database, ExitStack() as cleanup:
        given: Mapping[str, Mapping[int, Path]] = {}
        if folder:
            scratch = cleanup.enter_context(scratch_folder(settings.node.state_dir))
            with ProgressBar() as bar:
                importer = Import(database, configured, settings.node.state_dir, bar)
                given = importer.inventories(folder, scratch)
        for name in names:
            with database.reading() as connection:
                sources.hold_still(connection)
                state = sources.read(connection, name)
                kept = Inventories(settings.node.state_dir).paths(connection, state)
                reports.append(Audit(connection, configured, state).run(kept, given.get(name, {})))
    if as_json:
        print_json({"sources": {each.source: _as_json(each) for each in reports}})
    else:
        for report in reports:
            print(*map(printable, _in_words(report)), sep="\n")
    if any(each.faults for each in reports):
        sys.exit(1)


def _in_words(report: Report) -> Iterator[str]:
    outcome = counted(report.faults, "fault") if report.faults else "no fault"
    checked = counted(report.transactions, "transaction")
    yield f"{report.source} at {report.sequence}: {checked}, {outcome}."
    for each in report.findings.values():
        row = f"{each.object_id}, version {each.sequence}" if each.object_id else each.sequence
        yield f"  {each.table}: {report.source} {row}: {each.problem}"
    for caveat, count in report.caveats.items():
        yield f"  note: {count} {caveat}" if count else f"  note: {caveat}"


def _as_json(report: Report) -> dict[str, Any]:
    return {
        "sequence": report.sequence,
        "transactions": report.transactions,
        "faults": report.faults,
        "findings": [
            {
                "table": each.table,
                "sequence": each.sequence,
                "class": each.object_id and each.object_id.class_name,
                "key": each.object_id and each.object_id.key,
                "problem": each.problem,
            }
            for each in report.findings.values()
        ],
        "notes": [f"{count or ''} {caveat}".strip() for caveat, count in report.caveats.items()],
    }


def digest(settings: Settings, source: str, at: int | None, listing: bool, as_json: bool) -> None:
    name = settings.source_name(source)
    with open_database(settings) as database, database.reading() as connection:
        state = sources.read(connection, name)
        sequence = state.sequence if at is None else at
        snapshots.require_known(connection, state, sequence)
        lines = object_lines(connection, state.id, sequence, settings.sources[name].private_classes)
        if listing:
            sys.stdout.buffer.writelines(lines)
            return
        found, count = digest_of(lines)
    if as_json:
        print_json({"source": name, "sequence": sequence, "objects": count, "digest": found})
    else:
        print(name, sequence, found)


def export_evidence(
    settings: Settings, source: str, sequence: int, path: Path, with_hashes: bool
) -> None:
    name = settings.source_name(source)
    with open_database(settings) as database, database.reading() as connection:
        evidence = EvidenceCollector(connection, load_sources(settings), with_hashes).collect(
            name, sequence
        )
    EvidenceCheck(evidence, ()).conclude()  # better to hear it now than from the recipient
    with replacing(path) as file:
        file.write(evidence.model_dump_json(indent=1).encode() + b"\n")
    print(f"Wrote the {evidence.kind} of {name} {sequence} to {path}.")
    print(f"Anyone can check it with `irrmirror evidence verify {path.name} --key {name}.asc`.")


def verify_evidence(path: Path, key_files: list[Path]) -> None:
    evidence, keys = read_evidence(path), [key for each in key_files for key in read_key_file(each)]
    try:
        conclusion = EvidenceCheck(evidence, keys).conclude()
    except IrrmirrorError as error:
        raise IrrmirrorError(printable(f"{path} proves nothing: {error}")) from None
    given = {each.fingerprint for each in keys}
    unconfirmed = [
        f"Only the file says that {key} is the key of {name}; make sure of that."
        for key, name in conclusion.keys.items()
        if key not in given
    ]
    print(*map(printable, [f"{conclusion.finding}.", *unconfirmed, *conclusion.provisos]), sep="\n")
