"""Finds a host's addresses, and keeps a stranger's URL out of the operator's own network.

A name is resolved once, here, and the connection goes to the address that has been checked.
"""

import socket
from collections.abc import Callable, Collection
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from itertools import chain, zip_longest
from urllib.parse import SplitResult, urlsplit
from urllib.request import getproxies_environment, proxy_bypass

from irrmirror.download.rules import DownloadError
from irrmirror.settings.values import Network

Address = IPv4Address | IPv6Address
# Returns the reason why an address must not be used, or None if it may be.
Objection = Callable[[Address], str | None]

_MOST_ADDRESSES = 8
_GLOBAL_UNICAST, _NAT64 = IPv6Network("2000::/3"), IPv6Network("64:ff9b::/96")


class UnresolvedError(DownloadError):
    """The name has no address here. A proxy may still know it."""


def addresses_of(host: str, objection: Objection) -> list[Address]:
    """Resolve a host, and return the addresses that may be used. Raise if there are none.

    IPv4 and IPv6 alternate, since one of the two is often broken.
    """
    try:
        answers = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is no host name"
        raise UnresolvedError(f"cannot resolve {host}: {cause}") from None
    resolved = list(dict.fromkeys(ip_address(answer[4][0]) for answer in answers))
    allowed = [address for address in resolved if not objection(address)]
    if not allowed:
        raise DownloadError(objection(resolved[0]))
    preferred = [address for address in allowed if address.version == allowed[0].version]
    others = [address for address in allowed if address.version != allowed[0].version]
    in_turn = chain.from_iterable(zip_longest(preferred, others))
    return [address for address in in_turn if address is not None][:_MOST_ADDRESSES]


def anywhere(_address: Address) -> None:
    """Allow every address."""


def not_this_machine(address: Address) -> str | None:
    """Object to a loopback or unspecified address, since it leads to this machine."""
    address = getattr(address, "ipv4_mapped", None) or address
    is_here = address.is_loopback or address.is_unspecified
    return f"it leads to {address}, which is this machine" if is_here else None


def public_or_within(networks: Collection[Network]) -> Objection:
    """Return an objection to every address that is neither public nor in one of `networks`."""

    def objection(address: Address) -> str | None:
        if is_public(address) or any(address in network for network in networks):
            return None
        return f"{address} is no public address, and not in rpki.private_networks"

    return objection


def is_public(address: Address) -> bool:
    """Return whether an address is global unicast. For NAT64, the IPv4 address inside decides."""
    if isinstance(address, IPv6Address):
        if address in _NAT64:
            return is_public(IPv4Address(address.packed[-4:]))
        if address not in _GLOBAL_UNICAST or address.sixtofour:
            return False
    return address.is_global and not address.is_multicast


def proxy_for(url: SplitResult) -> SplitResult | None:
    """Return the proxy for a URL, according to `https_proxy`, `no_proxy` and similar variables."""
    proxies = getproxies_environment()
    named = proxies.get(url.scheme) or proxies.get("all")
    if not named or proxy_bypass(url.netloc.rpartition("@")[2]):
        return None
    try:
        proxy = urlsplit(named if "://" in named else f"http://{named}")
        if proxy.scheme == "http" and proxy.hostname and proxy.port != 0:
            return proxy
    except ValueError:
        pass
    raise DownloadError(f"{url.scheme}_proxy is not of the form http://HOST:PORT")
