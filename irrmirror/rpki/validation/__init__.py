"""The relying party: from TALs to payloads.

A `validator` runs one `walk` down from the `anchors`, through `authorities` that each have one of
the `budgets`. Each CA's publication point is `examining`'s work, done in the `pool` and only for
what has changed. What that finds is kept with the files in `points`, the last good copy. The
`tally` judges it by the date, and leaves a `harvest`, written out as JSON or CSV, and a report of
`health`.
"""
