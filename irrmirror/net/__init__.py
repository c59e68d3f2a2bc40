"""What every network service shares.

`listeners` opens the ports and applies the allow lists and connection limits, with `tls` or TCP
`md5` signatures where the settings ask for them. `connections` has the base class that limits each
connection's time and memory. `threads` runs work that would block the reactor. `client_tls` is for
the command-line clients, which do not use the reactor.
"""
