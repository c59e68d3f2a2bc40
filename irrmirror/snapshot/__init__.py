"""Reads and writes snapshots (RFC 2769 §7.5).

On the way in, `sets` finds each source's files, `checking` verifies them, and `importing` loads
them, all or nothing. On the way out, `exporting` writes and signs them. Our own snapshots also
carry a `summary` of the log, which that module writes and reads.
"""
