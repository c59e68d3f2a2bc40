"""Builds prefix filters from sets (RFC 2622 §5), on the index of `irrmirror.query`.

`expansion` is the engine, which walks a set down to its prefixes. On it stand three reports:
`expand` lists them, `why` gives the chains of sets that let one in, and `diff` names the
transactions by which they entered or left. For that it has a `replay` of the log, in which `reach`
follows the changes to sets. A `prefix_list` is the result of an expansion.
"""
