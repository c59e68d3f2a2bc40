"""Validated RPKI payloads: where they come from, and what they say of a route.

`validation` is our own relying party, built on `fetching` and `objects`; `inspection` judges one
file by the same rules. `refreshing` takes its JSON, or what other `origins` have: a validator's
file, or a cache that the `rtr_client` asks in `pdus`. `exports` and `csv_exports` read that into a
`collection`. Then `slurm` is applied, and the result and its `status` are left in the state folder.
A node has `worker` processes do all that, and `watching` takes up what they leave. `payloads` are
sorted `records`, as routers are sent them; `roas` searches them as RFC 6811 does, and `writing`
turns them into JSON.
"""
