"""Keeps a node's memory near what it really uses.

The GNU C library gives each thread a heap of its own, and keeps most of what is freed. Indexing and
large answers need hundreds of megabytes for a moment, on any of a dozen threads, so a node would
end up several times as large as its data. With other C libraries nothing is done.
"""

import ctypes
import threading
import time
from collections import deque

import psutil

# Options of mallopt(3)
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
# Fresh memory takes about a millisecond for each megabyte, so some is kept for the next answer.
_SPARE_BYTES = 64 << 20
_SECONDS_BETWEEN_LOOKS = 5


def keep_memory_low() -> None:
    """Make all threads share one heap, and give back what it no longer needs.

    Call it before any other thread is started.
    """
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):
        return
    libc.mallopt(_ARENA_MAX, 1)
    libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
    libc.mallopt(_TRIM_THRESHOLD, _SPARE_BYTES)
    threading.Thread(target=_keep_trimming, args=[libc], name="trimmer", daemon=True).start()


def _keep_trimming(libc: ctypes.CDLL) -> None:
    """Trim the heap whenever the process has grown by more than `_SPARE_BYTES`."""
    process = psutil.Process()
    # After the last few trims. One may have come in the middle of work, and so have freed little.
    sizes = deque([0], maxlen=12)
    while True:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if process.memory_info().rss > min(sizes) + _SPARE_BYTES:
            libc.malloc_trim(0)
            sizes.append(process.memory_info().rss)
