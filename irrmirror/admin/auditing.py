"""Opens what an audit, the export of evidence, and pruning need, and runs them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

from irrmirror.durable import replacing
from irrmirror.errors import UsageError
from irrmirror.intake.files import scratch_folder
from irrmirror.intake.loading import Watcher
from irrmirror.reports.upkeep import AuditFinding, Audits, SourceAudit
from irrmirror.settings import Settings
from irrmirror.snapshot.importing import Import
from irrmirror.sources.opening import open_database, sources_with_own_public_key
from irrmirror.sources.source import load_sources
from irrmirror.store import sources
from irrmirror.store.inventories import Inventories
from irrmirror.upkeep.audit import Audit
from irrmirror.upkeep.audit_report import Report
from irrmirror.upkeep.evidence_check import Evidence, EvidenceCheck
from irrmirror.upkeep.evidence_export import EvidenceCollector
from irrmirror.upkeep.pruning import Pruner


def audit_sources(
    settings: Settings, names: list[str], snapshot_folder: Path | None, watcher: Watcher
) -> Audits:
    """Audit each source, from the signed snapshots in a folder if one is given."""
    configured, state_dir = sources_with_own_public_key(settings), settings.node.state_dir
    audits = {}
    with open_database(settings) as database, ExitStack() as cleanup:
        given: Mapping[str, Mapping[int, Path]] = {}
        if snapshot_folder:
            scratch = cleanup.enter_context(scratch_folder(state_dir))
            importer = Import(database, configured, state_dir, watcher)
            given = importer.inventories(snapshot_folder, scratch)
            watcher.stage("auditing")
        for name in names:
            with database.reading() as connection:
                sources.hold_still(connection)
                state = sources.read(connection, name)
                kept = Inventories(state_dir).paths(connection, state)
                result = Audit(connection, configured, state).run(kept, given.get(name, {}))
            audits[name] = _source_audit(result)
    return Audits(sources=audits)


def _source_audit(result: Report) -> SourceAudit:
    return SourceAudit(
        sequence=result.sequence,
        transactions=result.transactions,
        faults=result.faults,
        findings=[
            AuditFinding(
                table=finding.table,
                sequence=finding.sequence,
                class_name=finding.object_id.class_name if finding.object_id else None,
                key=finding.object_id.key if finding.object_id else None,
                problem=finding.problem,
            )
            for finding in result.findings.values()
        ],
        notes=[
            f"{count} {caveat}" if count else caveat for caveat, count in result.caveats.items()
        ],
    )


def export_evidence(
    settings: Settings, name: str, sequence: int, path: Path, with_hashes: bool
) -> Evidence:
    """Write the proof of a fork or a failed transaction to a file."""
    with open_database(settings) as database, database.reading() as connection:
        collector = EvidenceCollector(connection, load_sources(settings), with_hashes)
        evidence = collector.collect(name, sequence)
    EvidenceCheck(evidence, ()).conclude()  # better to hear of a flaw now than from the recipient
    with replacing(path) as file:
        file.write(evidence.model_dump_json(indent=1).encode() + b"\n")
    return evidence


def archive_of(settings: Settings) -> Path:
    """Return the folder to which pruned history goes."""
    configured = settings.prune.archive_dir if settings.prune else None
    return configured or settings.node.state_dir / "archive"


@contextmanager
def open_pruner(settings: Settings, keep_days: float | None) -> Iterator[Pruner]:
    """Yield a pruner that keeps `keep_days`, or else what the settings say."""
    if keep_days is None:
        if settings.prune is None:
            raise UsageError("say how much history to keep, with --keep-days or prune.keep_days")
        keep_days = settings.prune.keep_days
    inventories, keep = Inventories(settings.node.state_dir), timedelta(days=keep_days)
    with open_database(settings) as database:
        configured = sources_with_own_public_key(settings)
        yield Pruner(database, configured, inventories, archive_of(settings), keep)
