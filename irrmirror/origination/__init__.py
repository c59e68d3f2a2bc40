"""A repository's own work: turning submissions into transactions (RFC 2769 §7.1 and §7.3).

The `desk` queues each `submission` until the repository has `readiness` and its `passwords` are
hashed. The `originator` then fills in what is `generated`, has it authorized, applies the
repository's own `house_rules`, and signs it if it is fit for `issuing`. Before recording it, it
checks the finished text just as a mirror will.

`notices` writes the mail about it, `pulse` sends heartbeats and the `refresh`,
`founding` makes the first transaction, and `rollover` those that change the keys.
"""
