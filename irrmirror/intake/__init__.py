"""Unsigned and bulk data on its way into the log.

`files` unpacks a download, and `loading` has `encoding` fill a staged table from a file.
For an ordinary registry, `dumps` turns that into a first state or a difference, and `recording`
writes differences and NRTM operations as log entries, which a `gateway` also signs.
"""
