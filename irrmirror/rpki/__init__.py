"""Validated RPKI payloads: where they come from, and what they say of a route.

`validation` is our own relying party, built on `fetching` and `objects`. `inspection` judges one
file by the same rules.

`refreshing` takes the relying party's JSON, or what the `upstreams` have: another validator's file,
or a cache that `rtr_client` asks. `exports` and `csv_exports` read that into a `collection`, and
`slurm` applies the local exceptions. The result and its `status` are left in the state folder. In a
node, `service` has `worker` processes do all that, and loads what they leave.

`payloads` are kept as sorted `records`, in the order that RTR needs. `pdus` encodes them for
routers, `origin_validation` searches them as RFC 6811 says, and `json_output` writes them as JSON.
`rtr_dump` prints what another cache has sent.
"""
