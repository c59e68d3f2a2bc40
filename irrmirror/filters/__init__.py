"""Builds prefix filters from sets (RFC 2622 §5), on the indexes of `irrmirror.query`.

`expansion` walks a set down to its prefixes. `why` gives the chains of sets that let a prefix in,
and `diff` the transactions by which prefixes entered or left.
"""
