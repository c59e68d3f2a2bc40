"""What verdicts need besides the objects: a source's time, and how each version came in."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

NUMBER = sa.Numeric(20, 0)
MOMENT = sa.DateTime(timezone=True)

# Labels were not held to the clock then, and one from the far future must not stop its source.
TIME_OF_ENTRIES = """
    UPDATE log SET time = computed.time
    FROM (SELECT source_id, sequence,
                 max(least(timestamp, seen + interval '5 minutes'))
                     OVER (PARTITION BY source_id ORDER BY sequence) AS time
          FROM (SELECT source_id, sequence, timestamp, processed_at AS seen FROM log
                UNION ALL
                SELECT source_id, sequence, timestamp, imported_at FROM snapshots) AS labels
          WHERE source_id IN (SELECT id FROM sources WHERE NOT is_local)) AS computed
    WHERE (log.source_id, log.sequence) = (computed.source_id, computed.sequence)
      AND log.timestamp <> computed.time
"""
TIME_OF_SOURCES = """
    UPDATE sources SET (time, logged_at) = (
        SELECT coalesce(max(coalesce(time, timestamp)), sources.alive_at), max(processed_at)
        FROM log WHERE source_id = sources.id AND sequence = sources.sequence)
"""
MARKED = """
    UPDATE versions SET standing = 'marked' FROM log
    WHERE log.outcome = 'marked' AND versions.serial IS NOT NULL
      AND (versions.source_id, versions.sequence) = (log.source_id, log.sequence)
"""
# A lowered object stays open to RFC 2769 §5.3 only if it came in so, with a snapshot or the seed,
# and has been neither deleted nor authorized since.
PROTECTED = """
    WITH imports AS (SELECT source_id, sequence FROM snapshots UNION SELECT id, 1 FROM sources)
    UPDATE versions AS v SET standing = 'protected'
    WHERE source_id IN (SELECT id FROM sources WHERE NOT is_local) AND serial IS NOT NULL
      AND integrity <> 'authorized' AND text IS NOT NULL AND standing IS NULL
      AND NOT coalesce((
          SELECT start.integrity <> 'authorized' AND start.text IS NOT NULL FROM versions AS start
          WHERE (start.source_id, start.class_name, start.key) = (v.source_id, v.class_name, v.key)
            AND start.sequence <= v.sequence AND start.standing IS NULL
            AND (start.integrity = 'authorized' OR start.text IS NULL
                 OR (start.source_id, start.sequence) IN (TABLE imports))
          ORDER BY start.sequence DESC LIMIT 1), false)
"""
# From now on a claim binds later ones, so only those stay that were looked into.
UNREACHED_CLAIMS = """
    DELETE FROM dependencies AS claim USING log
    WHERE (log.source_id, log.sequence) = (claim.source_id, claim.sequence)
      AND log.outcome <> 'applied'
      AND claim.on_sequence > coalesce((SELECT sequence FROM sources WHERE name = on_source), -1)
"""


def upgrade() -> None:
    columns: dict[str, list[tuple[str, Any]]] = {
        "sources": [("time", MOMENT), ("logged_at", MOMENT), ("restored", NUMBER)],
        "snapshots": [("summary", sa.JSON)],
        "log": [("time", MOMENT), ("signed_at", MOMENT), ("signer", sa.Text(collation="C"))],
        "versions": [("standing", sa.Text)],
    }
    for table, added in columns.items():
        for name, kind in added:
            op.add_column(table, sa.Column(name, kind))
    op.add_column("log", sa.Column("rules", sa.SmallInteger, nullable=False, server_default="1"))
    op.create_index("dependencies_in_order", "dependencies", ["source_id", "on_source", "sequence"])
    source = sa.ForeignKey("sources.id", ondelete="CASCADE")
    op.create_table(
        "snapshot_submissions",
        sa.Column("source_id", sa.Integer, source, primary_key=True),
        sa.Column("digest", sa.LargeBinary, primary_key=True),
        sa.Column("sequence", NUMBER, nullable=False),
        sa.Column("signed_at", MOMENT, nullable=False),
    )
    for statement in (TIME_OF_ENTRIES, TIME_OF_SOURCES, MARKED, PROTECTED, UNREACHED_CLAIMS):
        op.execute(statement)
