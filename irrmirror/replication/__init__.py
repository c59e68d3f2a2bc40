"""The receiving steps of RFC 2769 §7.3: admit, hold, re-check, apply.

`service` queues what peers send and hands it, in batches, to the `replicator` on one thread. That
lets `admission` weed out copies and forgeries, and gives what is next in line to a `writer`, which
reads it (`transaction`), has it judged (`recheck`, with `history`, `dependencies` and `views` for
the past) and commits the result. The rest is held. `watch` raises alarms for what a verdict has to
let pass, and `progress` and `health` say where that leaves each source.

`keys` follows which keys speak for a repository, from the `key_lists` in its log, and `discovery`
learns of further repositories.
"""
