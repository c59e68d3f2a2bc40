"""Look-ups on every transaction's way must not read more as the log grows."""

from irrmirror.store import log, summaries

ENTRIES = """
    INSERT INTO log (source_id, sequence, timestamp, processed_at, digest, submission, outcome,
                     integrity, reason, details, maintainers, text, countersignature)
    SELECT id, number, now(), now(), '', sha256(int4send(number)), 'applied',
           'authorized', '', '{}', '{}', '', ''
    FROM sources, generate_series(1, 20000) AS number WHERE name = %s
"""
BLOCKS_READ = """
    SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class WHERE relname ~ '^log(_|$)'
"""


def test_a_source_that_is_newer_than_the_statistics(new_site, alpha, beta):
    site = new_site(alpha, beta).bootstrap()
    site.sql(ENTRIES, "BETA")
    site.sql("ANALYZE log")
    site.sql(ENTRIES, "ALPHA")
    source_id = site.replicator.ids["ALPHA"]
    with site.replicator.database.reading() as connection:
        before = connection.exec_driver_sql(BLOCKS_READ).scalar_one()
        assert log.known_digests(connection, source_id, range(30_000, 30_010)) == {}
        assert summaries.carriers(connection, source_id, [b"a", b"b"], 20_000) == {}
        assert summaries.signer_at(connection, source_id, 30_000) is None
        assert connection.exec_driver_sql(BLOCKS_READ).scalar_one() - before < 100
