"""Keeps a copy of each repository on the disk. Nothing in a copy is trusted yet. It all blocks.

`repositories` runs the fetches and remembers how they went. `rrdp` (with its `documents`) and
`rsync` each bring one of the `copies` up to date, within `limits`.
"""
