"""Reads the RPKI's files: bytes go in, and out comes a value or the rule that they break.

`files` picks the reader for a file's name. `certificates`, `crls` and `envelopes` (the CMS
wrapping) check a file against its profile, with the help of `extensions`, `names`, `resources` and
`uris`. `manifests` and `attestations` read what an envelope holds. `paths` has the checks that need
the issuer or the time, and `tals` reads trust anchor locators. All share `der`.

Nothing here reads the clock or does I/O.
"""
