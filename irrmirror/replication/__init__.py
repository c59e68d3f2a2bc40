"""The receiving steps of RFC 2769 §7.3: admit, hold, re-check, apply.

`service` queues what peers send and hands it, in batches, to the `replicator` on one thread. The
replicator has `batches` unpack them, and lets `admission` discard copies and forgeries. It gives
the transactions that are next in line to a `writer`, and holds the rest until their turn.

The writer parses each one (`transaction`), gets a `verdict` on it from `recheck`, and appends it to
the log. The re-check learns of the source's own past from `history`, and of other repositories from
`dependencies`. `alarms` tells the operator of suspicious things that a verdict has to let pass.

During a backlog, `worker` has a `worker_process` parse and verify ahead of the writer. The
transactions wait in `parsed`, and the results for signatures in `trust.precomputed`.

`opening` builds a replicator from the settings.
"""
