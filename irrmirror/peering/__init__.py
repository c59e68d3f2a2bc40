"""Connections with other RFC 2769 nodes.

The `mesh` holds all connections. It accepts some, and `dialing` opens the others; from then on they
are alike. A `connection` reads what the peer sends and hands it to replication. `flooding` writes
to the peer, by moving a cursor through each source's log.

`gap_requests` asks peers for the transactions that a source lacks, and `commit_protocol` asks for
their verdicts and gives ours. `polling` catches up once, for a node that is not kept running.
`peer_status` stores the list of peers for `status`.
"""
