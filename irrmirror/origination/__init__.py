"""A repository's own work: turning submissions into transactions (RFC 2769 §7.1 and §7.3).

A `submission` takes this way:

1. It waits in its repository's `queue`, on the reactor, until `readiness` says that it is safe to
   issue a transaction.
2. The `originator` takes a batch on the writer thread, and makes a `decision` for each submission.
   One whose `passwords` have to be hashed goes back to the queue until another thread has done so.
3. The decision fills in `generated_values`, has the changes authorized, and applies the
   repository's `local_policy`. If `issuing` has no objection, it signs the transaction. Before
   recording it, it checks the finished text just as a mirror will.
4. `notifications` writes the mail about it. `rate_limit` bounds warning mail and password guesses.

A repository also acts without a submitter. `founding` makes its first transaction, and `rollover`
those that change its keys. `heartbeats` sends heartbeats, and the `active_refresh` when it is due.
"""
