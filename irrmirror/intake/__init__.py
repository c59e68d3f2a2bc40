"""Unsigned and bulk data on its way into the log.

`files` unpacks a download. `loading` fills a staged table from it, with the rows that `encoding`
makes of its objects. Snapshots and dumps both come in this way.

For a registry, `dumps` turns the staged table into a first state, or into a difference from what we
have. The `recorder` writes differences and NRTM operations as log entries. If the source is a
`gateway`, each entry is also issued as a signed transaction.
"""
