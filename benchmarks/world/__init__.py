"""The parts `world` and `grown`: a node with as much real data as a public mirror has.

A world is a folder with a dump NAME.db for each source, `vrps.json`, and an `irrmirror.toml` that
lists the sources. `files` reads one, and `model` works out from it what the node has to answer.
`node` runs the installed command, and `changes` feeds it. `part` and `grown` take the figures.
"""
