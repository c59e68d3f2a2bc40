"""May this change be made, given this view of the past? Origin and mirrors ask the same code.

`rule_sets.authorize` is the one entry, and it never sees a label. It is given the `past`, the
`changes` that the objects make after `overrides`, and the submitter's `credentials`. A transaction
is checked in three steps.

1. `statements`: does the signed text say for which source and when it is meant?
2. Each change needs consent. `maintainers` says who has given it, and a rule set says who has to:
   `mnt_by`, or `rfc2725` with its `hierarchy`, `additions`, `reclaim` and `referral`. An `overlay`
   holds the changes so far.
3. `guards` compare the repository before and after, so that nobody who has not signed loses a
   right. `names` has the guards for maintainers and keys that other objects refer to.

The answers are `findings`. Alternatives are tried lazily and in a fixed order, because a look into
another repository can add a dependency, and a wrong password counts against the submitter.
"""

# The log notes it with each verdict. Raise it whenever some verdict may come out otherwise.
RULES_VERSION = 2
