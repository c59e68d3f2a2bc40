"""The RPKI's files: bytes in, and out comes a value or the rule that they break. No clock, no I/O.

`certificates`, `crls` and `envelopes` hold a file to its profile; `manifests` and `attestations`
read what an envelope holds. `files` picks the reader for a name. `paths` has the checks that need
the issuer or the time. A trust anchor is found by way of `tals`.
"""
