"""The meta-objects of RFC 2769 §7: bytes to events and back, with no sockets.

A transaction is opened in layers, so that a forgery costs little. `framing` cuts a stream into
`events`; `transfer` undoes gzip; `envelope` finds the label and the repository signatures. Only
when those are valid does `body` read what is inside. `writers` turns events into bytes, and
`submit` is the protocol between a submitter and a repository. `values` has the readers and size
limits that they share.
"""
