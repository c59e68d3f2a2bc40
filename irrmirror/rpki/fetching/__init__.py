"""Keeps a copy of each RPKI repository on the disk.

`repositories` runs the fetches in threads, and remembers how each went. `rrdp` and `rsync` are the
two transports, and `documents` parses RRDP's XML. Each transport brings one of the `copies` up to
date, within the `limits` of time and size.

Nothing in a copy is trusted yet. All fetching blocks.
"""
