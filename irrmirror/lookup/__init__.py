"""Looks up whole things in the store: `objects`, their `history`, and `transactions`.

The `fetcher` gets a few objects for the reactor without a thread.
Prefix filters do not come from here, but from `irrmirror.filters`.
"""
