"""Follows today's unsigned registries, and publishes NRTMv4.

A `follower` polls the upstream of one `registry`, in one of three ways. With `dumps` alone, it
loads each new dump. The `nrtm3_client` asks for changes with `nrtm3_requests`, and `nrtm3_replies`
parses the answers. The `nrtm4_client` downloads the files that `nrtm4_files` parses, and
`nrtm4_keys` knows which key has to sign them. All three hand what they get to `irrmirror.intake`,
which writes it into the log.

The `nrtm4_publisher` writes NRTMv4 files; NRTMv3 is served on the whois port. `presets` holds the
settings of the well-known registries.
"""
