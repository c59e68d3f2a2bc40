"""RPSL (RFC 2622 and its extensions), with no knowledge of where the text comes from.

`paragraphs` cuts text into objects and `objects` reads their attributes, keeping the bytes.
`schema` describes the classes; `keys` and `numbers` make keys canonical; `records` joins these into
what the store indexes. That much is the lenient level of syntax. `syntax` is the strict one. `dump`
reads a whole file of objects at either level.

`auth`, `rights`, `integrity` and `times` read the values of particular attributes. `versions` has
an object as one transaction left it, and the view of a source that verdicts read.
"""
