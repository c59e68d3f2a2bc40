"""Today's registries, in and out.

A `follower` keeps one `registry` current: by its `dumps` alone, or with the `client3` or `client4`
of NRTM. The first asks a `server3`, whose answers `stream3` reads. The second reads `formats4`,
which `keys4` verifies. The `publisher` writes NRTMv4 files; NRTMv3 is served on the whois port.
`presets` lists the well-known registries.
"""
