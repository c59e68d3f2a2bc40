"""What all queries build on: the sources in memory, now or in the past.

A `scope` says which sources a query sees, as of when, and from which integrity up. The `index` has
the table of `irrmirror.routes`, and for each source a `set_index` with the `members` of its sets.
The `catalog` keeps the index in step with the log. The `rpki_filter` hides RPKI-invalid routes, and
`late_sources` says which sources a query has to wait for. `terms` reads the prefixes and AS numbers
in a query, and `errors` has the reasons for giving no answer.

Work on the catalog may block, so the reactor goes through the `service`, which runs it on threads.
A command opens a catalog of its own, or uses the node's, by `standalone`.
The answers themselves are made by `irrmirror.filters` and `irrmirror.lookup`.
"""
