"""IRRd's whois dialect, whether a query comes by the whois port, by HTTP or as a command.

A `session` takes one line at a time, and hands it to `irrd_commands` if it begins with `!`, or else
to `ripe_flags`. Both work on the client's `conversation`, and return `replies`. `irrd_status` has
the JSON for `!J`, and `searches` the steps of `!r` and `!m`. The `service` answers for the reactor,
and keeps the counts for the metrics.
"""
