"""The relying party: from TALs to payloads.

A `validator` runs one `walk` down from the `anchors`. Each CA's publication point is `examining`'s
work, done in the `pool` and only for what has changed. What that finds is kept with the files in
`points`, the last good copy. The walk leaves a `harvest`, written out as JSON or CSV, and a report
of `health`.
"""
