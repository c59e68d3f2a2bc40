"""Gathers what `status`, the status page, the metrics and `check` report.

`node` puts the whole together, from the state of the `sources` and their `keys`, and from the
`rtr_notices` that a running node has left.
"""
