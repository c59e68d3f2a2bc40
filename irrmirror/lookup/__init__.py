"""Looks up whole things in the store: `objects`, their `history`, and `transactions`.

Prefix filters do not come from here, but from `irrmirror.filters`.
"""
