"""Follows which keys speak for each repository, as RFC 5011 does for DNSSEC.

The `tracker` reads the `key_lists` in a source's log, and feeds them to the state machine in
`irrmirror.trust.anchors`. `enrolment` takes in the keys of the settings, and `discovery` learns of
further repositories from the root.
"""
