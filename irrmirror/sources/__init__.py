"""What is known of each source, for everything that reads or writes one.

A `source` is its settings with its keys, as `opening` loads them. `views` reads its objects as of
one sequence number, and `private_objects` those that a repository keeps out of its log. `progress`
says what it has and lacks, `upstream` how a registry is being followed, and `expiry` whether it has
been silent for too long. `by_source` is a dictionary for sources that can be removed while the node
runs.
"""
