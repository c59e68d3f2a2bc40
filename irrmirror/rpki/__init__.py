"""Validated RPKI payloads: where they come from, and what they say of a route.

`validation` is our own relying party, built on `fetching` and `objects`; `inspection` judges one
file by the same rules. `refreshing` takes its JSON or another validator's, which `exports` reads
into a `collection`, applies `slurm`, and leaves the result and its `status` in the state folder. A
node has `worker` processes do both, and `watching` takes up what they leave. `payloads` are sorted
`records`, as routers are sent them; `roas` searches them as RFC 6811 does.
"""
