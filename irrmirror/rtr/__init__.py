"""The RPKI-to-Router protocol: version 0 (RFC 6810), 1 (RFC 8210) and 2 (8210bis).

A `cache` holds payloads and their recent changes, which come from the RPKI or, on request, from the
`registry`. `sessions` keeps it across restarts. A `connection` answers one router, over TCP, TLS or
`ssh`, and tells `aspa_trouble` how that went. The `server` puts these together.
"""
