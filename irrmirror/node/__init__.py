"""A running node.

`process` runs the reactor, and deals with signals and the service manager. `assembly` puts the
services together from the settings, and again when those change. `parts` keeps each service running
for as long as its own settings stay the same. `preflight` tries a settings file out before it is
adopted, and `advice` warns of settings that may surprise. `scheduled` runs exports and pruning at
intervals. `memory` gives back what indexing and large answers have freed. `command_server` runs
commands such as `status` for those who ask.
"""
