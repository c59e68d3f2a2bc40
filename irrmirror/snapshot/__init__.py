"""Snapshots (RFC 2769 §7.5).

In: `sets` finds the files, `checking` verifies them, and `importing` loads
them, all or nothing. Out: `exporting`. Both know the `summary` of the log that ours carry.
"""
