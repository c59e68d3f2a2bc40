"""The routes of all sources in memory, as columns of numbers.

Each route is a row: a prefix, an origin, a source, an integrity and an RPKI state. Work is done on
whole columns by numpy, which is quick and lets other threads run meanwhile.

`keys` turns prefixes into values that sort by address, and `rendering` turns those into text.
`prefixes` is a sorted list of them, which is what a filter is. A `segment` holds rows, and finds
them by origin or by prefix. The `table` puts the segments together, and follows changes to routes
and ROAs; `validation` gives it each route's RPKI state. A `selection` says which rows one query
sees.

Nothing here changes once it is made. A change gives a new table, which shares most of the old one.
"""
