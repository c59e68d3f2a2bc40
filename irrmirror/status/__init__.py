"""Gathers what `status`, the status page, the metrics and `check` report.

`node_status` puts the whole together, from each source's `source_health` and `key_health`, and the
`rtr_notices` that a running node has left.
"""
