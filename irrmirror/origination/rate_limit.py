"""So many of something for each key, refilled evenly over a period."""

import time
from collections.abc import Hashable

_MOST_KEYS = 100_000


class RateLimit:
    """A token bucket for each key, which holds `count` tokens and refills in `seconds`."""

    def __init__(self, count: int, seconds: float) -> None:
        self._count = count
        self._interval = seconds / count
        self._full_at: dict[Hashable, float] = {}

    def is_spent(self, key: Hashable) -> bool:
        """Return whether the key has less than one token left."""
        owed = self._full_at.get(key, 0) - time.monotonic()
        return owed > (self._count - 1) * self._interval

    def spend(self, key: Hashable, amount: int = 1) -> None:
        """Take tokens from the key's bucket. A negative amount gives them back."""
        start = max(self._full_at.pop(key, 0), time.monotonic())
        self._full_at[key] = start + amount * self._interval
        if len(self._full_at) > _MOST_KEYS:
            del self._full_at[next(iter(self._full_at))]  # the one untouched for longest
