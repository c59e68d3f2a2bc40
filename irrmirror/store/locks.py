"""The first halves of our advisory lock keys."""

from enum import IntEnum


class Lock(IntEnum):
    """What an advisory lock is for. The second half of its key is a source's id, a token or 0."""

    MIGRATION = 2769_00
    SOURCE_WRITER = 2769_01
    RUNNING_NODE = 2769_02
    PRUNING = 2769_03
