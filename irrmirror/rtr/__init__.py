"""The RPKI-to-Router protocol: version 0 (RFC 6810), 1 (RFC 8210) and 2 (8210bis).

A `cache` holds payloads and their recent changes. They come from the RPKI or, on request, from
route objects by way of `registry_payloads`. `sessions` keeps a cache across restarts.

A `connection` answers one router, over TCP, TLS or `ssh`, and tells `aspa_trouble` whether the
router has accepted its ASPAs. The `server` puts these together. The PDUs themselves are encoded in
`irrmirror.rpki.pdus`.
"""
