"""Notices a router that cannot read our ASPA PDUs, whose layout has changed between drafts."""

from collections import Counter

from irrmirror.status.rtr_notices import RtrNotices

# A tool may hang up after every answer too, but does not come back for more within minutes.
_RECONNECTS, _WITHIN_SECONDS = 3, 1900


class AspaTrouble:
    """Posts a notice for the operator about each router that gives up after it is sent ASPAs."""

    def __init__(self, notices: RtrNotices) -> None:
        self._notices = notices
        self._hang_ups: Counter[str] = Counter()
        self._counted_since = 0.0

    def complained(self, host: str) -> None:
        """Post the notice for a router that has answered ASPAs with an Error Report."""
        self._notices.post(
            f"aspa {host}",
            f"router {host} gives up after it is sent ASPAs, and so may have no VRPs either. "
            "For its listener, try the other aspa_layout, or set max_version = 1",
        )

    def hung_up(self, host: str, now: float) -> None:
        """Count that a router has hung up just after ASPAs. If it keeps on, post the notice."""
        if now - self._counted_since > _WITHIN_SECONDS:
            self._hang_ups.clear()
            self._counted_since = now
        self._hang_ups[host] += 1
        if self._hang_ups[host] >= _RECONNECTS:
            self.complained(host)

    def is_over(self, host: str) -> None:
        """Withdraw the notice for a router that has stayed connected after an answer."""
        self._hang_ups.pop(host, None)
        self._notices.withdraw(f"aspa {host}")
