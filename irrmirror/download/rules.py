"""Where a download may lead, and how long it may take."""

import math
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from irrmirror.errors import IrrmirrorError, printable
from irrmirror.settings.values import Network

MAX_DOWNLOAD_BYTES = 16 << 30


class DownloadError(IrrmirrorError):
    """A download has failed, and trying another address would not help."""

    retry_after = 0.0  # seconds, if the server has asked for a pause
    has_begun = False  # whether any of the file had come


class TransferError(DownloadError):
    """The connection has failed. Another address, or another attempt, may work."""


@dataclass(frozen=True)
class Rules:
    """The limits on one downloader. The defaults suit a URL that the operator has given."""

    silence_seconds: float = 120
    slowest_bytes_per_second: int = 4 << 10  # on average, after a silence's worth of grace
    seconds: float = math.inf  # for all that one downloader fetches
    overtime_seconds: float = 0  # more, for a large file that keeps pace
    accepts_gzip: bool = False
    tls_ca: Path | None = None
    must_verify_tls: bool = True
    stays_in_origin: bool = False  # RFC 9674
    # The private networks that a stranger may lead us into. None stands for all but loopback.
    private_networks: tuple[Network, ...] | None = None
    is_from_a_stranger: bool = False  # the first address too, and not only those of redirects


def shown(location: str) -> str:
    """Return an address without its password and query, either of which may be a secret."""
    if "://" not in location:
        return location
    url = urlsplit(location)
    return printable(f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}")[:300]
