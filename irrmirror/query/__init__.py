"""Look-ups and set expansion, now or in the past.

A `scope` says which sources a query sees, as of when, and from which integrity up. Filters come
from each source's `index` in memory, which the `catalog` keeps in step with the log: `expansion`
walks the sets, whose `members` carry range operators, `filters` says why a prefix is in, and
`blame` since when. Whole `objects` and their `history` come from the store. The `screen` hides
what the RPKI calls invalid, and `joining` says which sources a query has to wait for.

The `dialect` is IRRd's, with its `irrd_commands`, `ripe_flags` and `replies`. All of this blocks;
`live` is the reactor's way in.
"""
