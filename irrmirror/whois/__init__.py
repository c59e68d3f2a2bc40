"""The whois port.

The `server` listens, and gives each client a `connection`, which reads its queries as `lines`.
`irrmirror.dialect` answers them. The `nrtm3_server` answers requests for NRTMv3, which by custom
shares the port.
"""
